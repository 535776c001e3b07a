# From a formula and the rows that the core chose to the design that it fits.

evaluate_design <- function(terms, table, reads, screened, order, search = FALSE) {
  env <- environment(terms)
  values <- new_table(lapply(table[reads$input], as_variable), seq_len(nrow(table)))
  decoded <- intersect(names(screened$numbers), names(values))
  values[decoded] <- screened$numbers[decoded]
  variables <- term_variables(terms)
  factors <- term_factors(terms)
  check_bases(variables, env, nrow(values))
  evaluated <- function() model_frame(terms, values)
  frame <- tryCatch(evaluated(), klic_error = function(first) {
    # relevel() and C() need a factor, where the table has text.
    text <- vapply(values, is.character, NA)
    values[text] <<- lapply(values[text], factor)
    tryCatch(evaluated(), klic_error = function(second) stop(first))
  })
  spare <- vapply(frame, function(v) is.factor(v) && !all(tabulate(v, nlevels(v))), NA)
  recoded <- names(Filter(function(v) !is.null(attr(v, "contrasts")), frame[spare]))
  frame[spare] <- lapply(frame[spare], function(v) v[, drop = TRUE])
  terms <- attr(frame, "terms")
  instants <- names(Filter(function(x) inherits(x, "POSIXct"), values))
  attr(terms, "instants") <- if (length(instants)) unshifted(instants)
  if (!is.null(order)) {
    refuse_neighbours(terms, values, order)
  }
  covariates <- stats::delete.response(terms)
  # Numeric columns as they stand are already with the core, and need no design matrix.
  as_sent <- vapply(variables, function(v) is.name(v) && is.numeric(values[[label_of(v)]]), NA)
  by_name <- all(lengths(factors) == 1) && all(as_sent[unlist(factors)])
  if (!by_name) {
    widths <- vapply(frame, least_width, 0)
    least <- sum(vapply(factors, function(at) prod(widths[at]), 0))
    check_width(least, nrow(frame), search = search)
  }
  x <- evaluate(stats::model.matrix(covariates, if (by_name) frame[1, , drop = FALSE] else frame))
  owner <- attr(x, "assign")
  columns <- lapply(which(owner > 0), function(i) {
    if (by_name) label_of(variables[[factors[[owner[i]]]]]) else bytes(as.vector(x[, i]))
  })
  categorical <- !vapply(frame, function(v) is.numeric(unclass(v)) && !is.factor(v), NA)
  sources <- sources_of(values)
  described <- lapply(seq_along(factors), function(i) {
    at <- unname(factors[[i]])
    labels <- lapply(variables[at], label_of)
    own <- reads_of(variables[at], env, sources)
    list(
      label = paste(labels, collapse = ":"),
      code = paste(lapply(variables[at], code_of), collapse = ":"),
      columns = as.list(which(owner == i) - 1L), variables = as.list(unique(own$name)),
      factors = labels, categorical = labels[categorical[at]],
      lags = if (any(own$k > 0)) lapply(split(own$k, own$name), as.list)
    )
  })
  offset <- evaluate(stats::model.offset(frame))
  design <- list(
    y = if (attr(terms, "response")) response_values(variables[[1]], frame[[1]]),
    names = as.list(utf8(as.character(colnames(x)))), columns = columns, terms = described,
    intercept = attr(terms, "intercept") == 1,
    offset = if (!is.null(offset)) bytes(as.double(offset)), offsets = offset_codes(terms),
    warnings = as.list(sprintf(paste(
      "The contrasts of '%s' are not used, because no fitted row has one of its levels, so it has",
      "the default ones. Drop that level before you set them."
    ), utf8(recoded)))
  )
  doubted <- reads_of(term_variables(covariates)[in_doubt(covariates)], env, sources)$input
  encoder <- list(
    terms = covariates, levels = stats::.getXlevels(terms, frame), contrasts = attr(x, "contrasts"),
    example = take_rows(values, 1), schema = screened$schema, fitted = values[doubted]
  )
  list(design = design, encoder = encoder)
}

least_width <- function(value) {
  if (is.factor(value) || is.character(value)) max(length(unique(value)) - 1, 1) else NCOL(value)
}

check_width <- function(n_columns, n_rows, what = "The formula", search = FALSE) {
  if (n_columns) {
    sent <- list(n_columns = n_columns, n_rows = n_rows, what = what, search = search)
    call_core("reading.check_width", sent)
  }
}

# Refuse a basis that is too wide before it is built.
check_bases <- function(variables, env, n_rows) {
  for (call in Filter(function(x) function_of(x) %in% c("bs", "ns", "poly"), calls_in(variables))) {
    sizes <- lapply(as.list(call)[-(1:2)], function(x) tryCatch(eval(x, env), error = identity))
    named <- names(sizes) %||% character(length(sizes))
    counts <- Filter(is.numeric, sizes[named %in% c("", "df", "degree") & lengths(sizes) == 1])
    width <- max(0, unlist(counts), length(sizes[["knots"]]), na.rm = TRUE)
    check_width(width, n_rows, paste0("The basis ", function_of(call), "()"))
  }
}

response_values <- function(expression, values) {
  if (is.name(expression)) {
    return(label_of(expression))
  }
  if (NCOL(values) != 1 || !(is.numeric(values) || is.logical(values))) {
    abort(
      "argument", "The response ", sQuote(code_of(expression), FALSE), " must be one numeric ",
      "column. Name a factor without wrapping it, and give successes out of trials as ",
      "`cbind(successes, failures)`."
    )
  }
  bytes(as.double(values))
}
