# Reading R formulas into the terms that the core works with.

formula_operators <- c("(", "+", "-", "*", ":", "/", "^", "%in%")

response_of <- function(x) if (inherits(x, "formula") && length(x) == 3) x[[2]]

# The formula with `.` and each range of lags written out.
expand_formula <- function(formula, columns, reserved) {
  if (is.null(response_of(formula))) {
    abort("argument", "The formula must have a response, as in y ~ x1 + x2.")
  }
  formula[[3]] <- each_lag(formula[[3]], environment(formula))
  if (!"." %in% all.vars(formula[[3]])) {
    return(formula)
  }
  dot <- sum_of(setdiff(columns, c(reserved, all.vars(formula[[2]])))) %||% 1
  formula[[3]] <- do.call(substitute, list(formula[[3]], list(. = dot)))
  formula
}

# The formula in an environment of its own, which has only the settings and functions that it uses.
settled <- function(formula, data, env) {
  envs <- c(environment(formula), env)
  if (most_terms(formula[[length(formula)]]) > 2000) {
    abort(
      "limit", "The formula's interactions are too many to write out; the limit is 500 columns. ",
      "Use fewer, or a lower power, as in `(a + b + c)^2`, or add them to the data as columns."
    )
  }
  calls <- calls_in(term_variables(read_terms(formula)))
  called <- unlist(lapply(calls, function(call) all.names(call[[1]])))
  # emmeans looks for the rest of a make.tran() beside its linkfun.
  called <- c(called, if ("linkfun" %in% called) c("linkinv", "mu.eta", "valideta", "name"))
  kept <- snapshot(setdiff(c(all.vars(formula), called), c(names(data), "lag")), envs)
  # A function can share its name with a column.
  shared <- as.list(snapshot(intersect(called, setdiff(names(data), "lag")), envs))
  environment(formula) <- list2env(Filter(is.function, shared), kept)
  formula
}

# A bound on the terms that terms() would write out. A long sum nests to the left, so that side is
# walked in a loop.
most_terms <- function(expression) {
  steps <- list()
  while (function_of(expression) %in% formula_operators) {
    steps[[length(steps) + 1]] <- expression
    expression <- expression[[2]]
  }
  n <- 1
  for (step in Filter(function(step) length(step) == 3, rev(steps))) {
    other <- most_terms(step[[3]])
    n <- min(1e6, switch(function_of(step),
      "*" = n * other + n + other,
      ":" = n * other,
      "^" = if (is.numeric(step[[3]])) sum(choose(n, seq_len(min(step[[3]], 30)))) else n,
      n + other
    ))
  }
  n
}

# The formula's terms, checked, and without the variables that `-` has removed.
used_terms <- function(formula, data) {
  terms <- read_terms(formula)
  variables <- term_variables(terms)
  if (any(vapply(variables, function_of, "") == "|")) {
    abort("argument", "The formula has a |. A marginal model has one part, and no random effects.")
  }
  refuse_shifts(variables, "a formula")
  check_variables(variables, environment(terms), data)
  covariates <- unique(unlist(term_factors(terms)))
  if (attr(terms, "response")) {
    refuse_response(variables[[1]], variables[covariates], environment(terms), names(data))
  }
  keep <- sort(unique(c(seq_len(attr(terms, "response")), covariates, attr(terms, "offset"))))
  attr(terms, "variables") <- attr(terms, "variables")[c(1, keep + 1)]
  if (length(covariates)) {
    attr(terms, "factors") <- attr(terms, "factors")[keep, , drop = FALSE]
  }
  if (length(attr(terms, "offset"))) {
    attr(terms, "offset") <- match(attr(terms, "offset"), keep)
  }
  terms
}

refuse_response <- function(response, covariates, env, columns) {
  reads <- reads_of(list(response), env, columns)
  outcomes <- reads$name[reads$k == 0]
  if (any(reads$k > 0) && (!length(outcomes) || function_of(response) == "cbind")) {
    abort("argument", "`lag()` belongs on the right of the formula. Move it there.")
  }
  parts <- c(response, if (function_of(response) == "cbind") as.list(response)[-1])
  for (variable in covariates) {
    inputs <- reads_of(list(variable), env, columns)$input
    alone <- length(outcomes) == 1 && identical(inputs, outcomes)
    if (alone || any(vapply(parts, identical, NA, variable))) {
      abort(
        "argument", "The term ", sQuote(label_of(variable), FALSE), " repeats the response on the ",
        "right of the formula. Remove it, or put it in `lag()` if you mean an earlier wave."
      )
    }
  }
}

text_formula <- function(text, env) {
  tryCatch(stats::as.formula(text, env), error = function(error) unreadable(text, error))
}

read_terms <- function(formula) {
  tryCatch(stats::terms(formula), error = function(error) {
    crossed <- Filter(function(call) calls_one_of(call, c(":", "*")), calls_in(list(formula)))
    for (number in Filter(is.numeric, do.call(c, lapply(crossed, as.list)))) {
      abort(
        "argument", "The formula ", sQuote(deparse1(formula), FALSE), " has the number ", number,
        " as part of a term. Wrap arithmetic in I(), as in `I(", number, " * x)`."
      )
    }
    unreadable(deparse1(formula), error)
  })
}

unreadable <- function(text, error) {
  abort(
    "argument", "The formula ", sQuote(text, FALSE), " cannot be read: ", conditionMessage(error),
    ". Put names that have spaces or symbols in backticks."
  )
}

refuse_shifts <- function(expressions, where) {
  for (call in Filter(Negate(is_lag), calls_in(expressions))) {
    if (function_of(call) %in% c("lag", "lead", "shift")) {
      abort(
        "argument", deparse1(call[[1]]), "() in ", where, " would not shift rows within subjects. ",
        "Write a plain `lag()`, or add the column to the data, shifted within each subject."
      )
    }
  }
}

# A name must be a column, or else a setting beside one, such as a spline's knots.
check_variables <- function(variables, env, data) {
  for (variable in variables) {
    used <- utf8(all.vars(variable))
    for (name in used) {
      value <- get0(name, env)
      setting <- !is.null(value) && NROW(value) != nrow(data) && any(used %in% names(data))
      if (name %in% names(data) || !setting) {
        require_column(name, "the formula", names(data))
      }
    }
    if (!length(used)) {
      require_column(deparse1(variable), "the formula", names(data))
    }
  }
}

# For each term, the positions of its factors among the formula's variables.
term_factors <- function(terms) {
  lapply(seq_along(attr(terms, "term.labels")), function(i) which(attr(terms, "factors")[, i] > 0))
}

offset_codes <- function(terms) lapply(term_variables(terms)[attr(terms, "offset")], code_of)

# Some of the terms of a `scope`, with its intercept and its offsets.
formula_of <- function(scope, labels, response, env) {
  codes <- c(labels, unlist(offset_codes(scope)))
  intercept <- attr(scope, "intercept") == 1
  stats::reformulate(if (length(codes)) codes else "1", response, intercept, env)
}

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
  if (is_string(formula)) {
    text <- if (formula %in% columns) code_of(as.name(formula)) else formula
    formula <- text_formula(if (grepl("~", formula)) text else paste("~", text), baseenv())
  }
  if (!inherits(formula, "formula")) {
    abort("argument", "`", argument, "` must hold formulas such as ~ x1 + x2, or strings.")
  }
  formula[[length(formula)]] <- each_lag(formula[[length(formula)]], environment(formula))
  formula
}
