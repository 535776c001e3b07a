# Reading R formulas into the terms that the core works with.

# A column given as a string, as a bare name, or as a variable that holds a string.
column_name <- function(expression, env, columns, argument) {
  role <- paste0("`", argument, "`")
  name <- if (is.name(expression)) utf8(as.character(expression))
  if (is.null(name) || (nzchar(name) && !name %in% columns)) {
    value <- tryCatch(eval(expression, env), error = function(error) NULL)
    if (is.character(value) && length(value) == 1) {
      name <- plain(value)
    }
  }
  if (is.null(name) || !nzchar(name)) {
    abort("argument", role, " must be the name of one column of the data, quoted or bare.")
  }
  require_column(name, role, columns)
}

require_column <- function(name, role, columns) {
  if (!name %in% columns) {
    call_core("unknown_column", list(name = name, role = role, known = as.list(columns)))
  }
  if (sum(columns == name) > 1) {
    abort("data", "Several columns are named ", sQuote(name, FALSE), ". Rename all but one.")
  }
  name
}

# The formula with `.` written out.
expand_formula <- function(formula, env, columns, reserved) {
  if (is.character(formula) && length(formula) == 1) {
    formula <- text_formula(formula, env)
  }
  if (!inherits(formula, "formula") || length(formula) != 3) {
    abort("argument", "The formula must have a response, as in y ~ x1 + x2.")
  }
  others <- lapply(setdiff(columns, c(reserved, all.vars(formula[[2]]))), as.name)
  dot <- if (length(others)) call("(", Reduce(function(a, b) call("+", a, b), others)) else 1
  formula[[3]] <- do.call(substitute, list(formula[[3]], list(. = dot)))
  called <- called_functions(formula)
  if (length(shifts <- intersect(called, c("lag", "lead", "shift")))) {
    abort(
      "argument", shifts[1], "() in a formula would not shift rows within subjects. Add the ",
      "lagged column to the data, shifted within each subject."
    )
  }
  labels <- attr(read_terms(formula), "term.labels")
  if (any(vapply(labels, function(x) identical(as.list(str2lang(x))[[1]], quote(`|`)), NA))) {
    abort("argument", "The formula has a |. A marginal model has one part, and no random effects.")
  }
  formula
}

called_functions <- function(expression) {
  if (is.call(expression)) {
    c(all.names(expression[[1]]), unlist(lapply(as.list(expression)[-1], called_functions)))
  }
}

text_formula <- function(text, env) {
  tryCatch(stats::as.formula(text, env), error = function(error) unreadable(text, error))
}

read_terms <- function(formula) {
  tryCatch(stats::terms(formula), error = function(error) unreadable(deparse1(formula), error))
}

unreadable <- function(text, error) {
  abort(
    "argument", "The formula ", sQuote(text, FALSE), " cannot be read: ", conditionMessage(error),
    ". Put names that have spaces or symbols in backticks."
  )
}

term_variables <- function(terms) as.list(attr(terms, "variables"))[-1]

# The columns that a formula uses. Anything else must be a setting, such as a spline's knots.
formula_columns <- function(terms, data) {
  for (variable in term_variables(terms)) {
    used <- utf8(all.vars(variable))
    for (name in used) {
      value <- get0(name, environment(terms))
      setting <- !is.null(value) && NROW(value) != nrow(data) && any(used %in% names(data))
      if (name %in% names(data) || !setting) {
        require_column(name, "the formula", names(data))
      }
    }
    if (!length(used)) {
      require_column(deparse1(variable), "the formula", names(data))
    }
  }
  intersect(utf8(all.vars(attr(terms, "variables"))), names(data))
}

# The columns that the formula itself makes categorical.
factor_columns <- function(expression) {
  if (!is.call(expression)) {
    return(character())
  }
  makers <- c("factor", "as.factor", "ordered", "as.ordered", "C")
  own <- deparse1(expression[[1]]) %in% makers && length(expression) > 1 && is.name(expression[[2]])
  c(if (own) as.character(expression[[2]]), unlist(lapply(expression[-1], factor_columns)))
}

code_of <- function(expression) utf8(deparse1(expression, backtick = TRUE))

label_of <- function(expression) utf8(deparse1(expression, backtick = !is.name(expression)))

# For each term, the positions of its factors among the formula's variables.
term_factors <- function(terms) {
  lapply(seq_along(attr(terms, "term.labels")), function(i) which(attr(terms, "factors")[, i] > 0))
}

offset_codes <- function(terms) lapply(term_variables(terms)[attr(terms, "offset")], code_of)

# `candidates` or `keep`, as the core's Subsets.
read_subsets <- function(formulas, columns, argument) {
  if (is.null(formulas)) {
    return(NULL)
  }
  formulas <- if (inherits(formulas, "formula")) list(formulas) else as.list(formulas)
  lapply(seq_along(formulas), function(i) {
    terms <- read_terms(subset_formula(formulas[[i]], columns, argument))
    variables <- term_variables(terms)
    list(
      terms = lapply(term_factors(terms), function(at) unname(lapply(variables[at], label_of))),
      name = plain(names(formulas)[i]),
      response = if (attr(terms, "response")) code_of(variables[[1]]),
      intercept = attr(terms, "intercept") == 1,
      offsets = offset_codes(terms)
    )
  })
}

subset_formula <- function(formula, columns, argument) {
  if (is.character(formula) && length(formula) == 1) {
    text <- if (formula %in% columns) code_of(as.name(formula)) else formula
    formula <- text_formula(if (grepl("~", formula)) text else paste("~", text), baseenv())
  }
  if (!inherits(formula, "formula")) {
    abort("argument", "`", argument, "` must hold formulas such as ~ x1 + x2, or strings.")
  }
  formula
}
