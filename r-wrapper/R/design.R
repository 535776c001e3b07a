# From a data frame to the design that the core fits.

# Settle the rows with the core, then evaluate the formula on them.
prepare <- function(formula, data, quoted, env, family) {
  in_place <- inherits(data, "data.table")
  data <- as_table(data)
  id <- column_name(quoted$id, env, names(data), "id")
  time <- column_name(quoted$time, env, names(data), "time")
  offset <- offset_expression(quoted$offset, env, names(data))
  formula <- full <- expand_formula(formula, env, names(data), c(id, time, all.vars(offset)))
  if (!is.null(offset)) {
    full[[3]] <- call("+", full[[3]], call("offset", offset))
  }
  terms <- read_terms(full)
  variables <- formula_columns(terms, data)
  used <- unique(c(id, time, variables))
  frame <- new_table(Map(bare_column, data[used], used), attr(data, "row.names"))
  rows <- subset_rows(quoted$subset, data, env)
  # A data.table can change in place, so a result must not share its columns.
  frame <- take_rows(frame, rows %||% if (in_place) seq_len(nrow(frame)))

  roles <- list(
    id = id, time = time, variables = as.list(variables),
    response = if (is.name(formula[[2]])) label_of(formula[[2]]),
    as_factor = as.list(utf8(as.character(factor_columns(formula[[3]]))))
  )
  columns <- unname(Map(encode_column, frame, used))
  screened <- call_core("screen", list(columns = columns, roles = roles, family = family))
  frame <- take_rows(frame, screened$rows)
  values <- frame[variables]
  values[] <- lapply(values, as_variable)
  values[names(screened$numbers)] <- screened$numbers
  c(
    evaluate_design(terms, values, screened$schema),
    list(handle = screened$handle, formula = formula, frame = frame, rows = rows, id = id),
    list(columns = as.list(names(data)))
  )
}

offset_expression <- function(expression, env, columns) {
  if (is.call(expression) && any(all.vars(expression) %in% columns)) {
    return(expression)
  }
  if (is.name(expression) && as.character(expression) %in% columns) {
    return(expression)
  }
  if (!is.null(tryCatch(eval(expression, env), error = identity))) {
    as.name(column_name(expression, env, columns, "offset"))
  }
}

subset_rows <- function(expression, data, env) {
  chosen <- tryCatch(eval(expression, data, env), error = function(error) {
    abort("argument", "`subset` cannot be evaluated: ", conditionMessage(error), ".")
  })
  if (is.null(chosen)) {
    return(NULL)
  }
  if (is.logical(chosen) && length(chosen) == nrow(data)) {
    return(which(chosen))
  }
  if (!is.numeric(chosen) || anyNA(chosen) || any(abs(chosen) > nrow(data))) {
    abort("argument", "`subset` must be TRUE or FALSE for each row, or give row numbers.")
  }
  seq_len(nrow(data))[chosen]
}

take_rows <- function(frame, rows) {
  if (is.null(rows)) {
    return(frame)
  }
  take <- function(x) if (inherits(x, "integer64")) `oldClass<-`(x[rows], "integer64") else x[rows]
  new_table(lapply(frame, take), attr(frame, "row.names")[rows])
}

as_variable <- function(x) {
  if (inherits(x, "integer64")) {
    halves <- int64_halves(bytes(as.vector(unclass(x))))
    return(halves$high * 2^32 + ifelse(is.na(halves$low), 2^31, halves$low %% 2^32))
  }
  if (is.character(x)) {
    return(factor(x))
  }
  # droplevels() would also drop contrasts that the user set.
  if (is.factor(x) && any(tabulate(x, nlevels(x)) == 0)) droplevels(x) else x
}

evaluate <- function(code) {
  tryCatch(suppressWarnings(code), error = function(error) {
    abort(
      "argument", "The formula cannot be evaluated: ", conditionMessage(error),
      ". Correct the term, or add it to the data as a column."
    )
  })
}

evaluate_design <- function(terms, values, schema) {
  variables <- term_variables(terms)
  factors <- term_factors(terms)
  # Numeric columns as they stand are already with the core, and need no design matrix.
  as_sent <- vapply(variables, function(v) is.name(v) && is.numeric(values[[label_of(v)]]), NA)
  by_name <- all(lengths(factors) == 1) && all(as_sent[unlist(factors)])
  frame <- evaluate(stats::model.frame(
    terms, values,
    na.action = stats::na.pass, drop.unused.levels = TRUE
  ))
  terms <- attr(frame, "terms")
  covariates <- stats::delete.response(terms)
  x <- evaluate(stats::model.matrix(covariates, if (by_name) frame[1, , drop = FALSE] else frame))
  owner <- attr(x, "assign")
  columns <- lapply(which(owner > 0), function(i) {
    if (by_name) label_of(variables[[factors[[owner[i]]]]]) else bytes(as.vector(x[, i]))
  })
  categorical <- !vapply(frame, function(v) is.numeric(unclass(v)) && !is.factor(v), NA)
  described <- lapply(seq_along(factors), function(i) {
    at <- unname(factors[[i]])
    labels <- lapply(variables[at], label_of)
    list(
      label = paste(labels, collapse = ":"),
      code = paste(lapply(variables[at], code_of), collapse = ":"),
      columns = as.list(which(owner == i) - 1L),
      variables = as.list(intersect(utf8(unlist(lapply(variables[at], all.vars))), names(values))),
      factors = labels, categorical = labels[categorical[at]]
    )
  })
  offset <- evaluate(stats::model.offset(frame))
  design <- list(
    response = code_of(variables[[1]]), y = response_values(variables[[1]], frame[[1]]),
    names = as.list(utf8(as.character(colnames(x)))), columns = columns, terms = described,
    intercept = attr(terms, "intercept") == 1,
    offset = if (!is.null(offset)) bytes(as.double(offset)), offsets = offset_codes(terms)
  )
  encoder <- list(
    terms = covariates, levels = stats::.getXlevels(terms, frame), contrasts = attr(x, "contrasts"),
    example = values[1, , drop = FALSE], schema = schema
  )
  list(design = design, encoder = encoder)
}

response_values <- function(expression, values) {
  if (is.name(expression)) {
    return(label_of(expression))
  }
  if (NCOL(values) != 1 || !(is.numeric(values) || is.logical(values))) {
    abort(
      "argument", "The response ", sQuote(code_of(expression), FALSE), " must be one numeric ",
      "column. Name a factor without wrapping it, and give successes out of trials as a proportion."
    )
  }
  bytes(as.double(values))
}
