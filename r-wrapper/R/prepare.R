# From a data frame and the formulas to the designs that the core fits.

# Settle the rows with the core, then evaluate the formulas on them. `given` holds the arguments
# that are expressions, and `rows_of` a larger formula whose complete rows are to be used.
prepare <- function(task, formula, data, given, dropout, rows_of, env, arguments) {
  in_place <- inherits(data, "data.table")
  data <- as_table(data)
  columns <- names(data)
  roles <- c("id", "time", "weights", "cluster")
  keys <- Map(column_argument, given[roles], list(data), list(env), roles)
  offset <- offset_expression(given$offset, env, columns)
  computed <- Filter(is.call, given[roles])
  reserved <- unlist(c(lapply(keys, names), lapply(c(computed, offset), all.vars)))
  wide <- set_aside(formula, data, reserved)
  check_width(length(wide$plain), nrow(data), search = task == "select")
  written <- formula
  formula <- full <- expand_formula(wide$formula, columns, reserved)
  if (!is.null(offset)) {
    full[[3]] <- call("+", full[[3]], call("offset", offset))
  }
  full <- settled(full, data, env)
  environment(formula) <- environment(full)
  terms <- used_terms(full, data)
  counts <- count_columns(formula[[2]], data, environment(full))
  if (length(counts)) {
    terms <- stats::delete.response(terms)
  }
  read <- term_variables(terms)
  aside <- wide$plain
  if (!is.null(rows_of)) {
    larger <- set_aside(rows_of, data, reserved)
    aside <- larger$plain[vapply(data[larger$plain], anyNA, NA)]
    rows_of <- settled(expand_formula(larger$formula, columns, reserved), data, env)
    read <- c(read, term_variables(used_terms(rows_of, data))[-1])
  }
  scope <- environment(rows_of %||% full)
  uses <- list(model = uses_of(read, scope, columns), dropout = NULL)
  reads <- reads_of(term_variables(terms), environment(terms), columns)
  if (!is.null(dropout)) {
    staying <- about_dropout(dropout_terms(dropout, data, env))
    uses$dropout <- about_dropout(uses_of(term_variables(staying), environment(staying), columns))
  }

  outcomes <- columns_of(formula[[2]], columns)
  extra <- c(do.call(c, unname(keys)), counts)
  kept <- unique(c(names(keys$id), names(keys$time), outcomes))
  kept <- unique(c(kept, reads$name[reads$k == 0], names(keys$weights), names(keys$cluster)))
  lags <- c(uses$model$lags, uses$dropout$lags)
  used <- unlist(c(lapply(c(uses, lags), `[[`, "variables")), use.names = FALSE)
  used <- unique(c(kept, used, names(counts)))
  table <- new_table(Map(bare_column, c(extra, data)[used], used), attr(data, "row.names"))
  rows <- subset_rows(given$subset, data, env)
  chosen <- NULL
  if (length(lags) && !is.null(rows)) {
    # The other rows still supply lags.
    chosen <- encode_column(seq_len(nrow(table)) %in% rows, "subset")
    rows <- NULL
  }
  # A data.table can change in place, so a result must not share its columns.
  copied <- rows %||% if (in_place) seq_len(nrow(table))
  table <- take_rows(table, copied)
  aside <- take_rows(data[aside], copied)

  screened <- call_core("reading.screen", list(
    task = task, columns = unname(Map(encode_column, table, used)), chosen = chosen,
    plain = list(names = as.list(names(aside)), data = bytes(as.double(unlist(aside, FALSE, FALSE)))),
    arguments = arguments, roles = c(lapply(keys, names), uses, list(
      response = if (is.name(formula[[2]])) label_of(formula[[2]]),
      outcomes = as.list(outcomes), counts = as.list(names(counts))
    ))
  ))
  model_with <- function(plain) {
    if (length(plain)) {
      terms <- used_terms(put_back(full, plain), data)
      terms <- if (length(counts)) stats::delete.response(terms) else terms
      reads <- reads_of(term_variables(terms), environment(terms), columns)
      table[plain] <- aside[plain]
    }
    frame <- gather(table, c(kept, plain), reads, screened$model)
    ids <- frame[[names(keys$id)]]
    model <- evaluate_design(terms, frame, reads, screened$model, ids, task == "select")
    model$design$response <- code_of(formula[[2]])
    if (any(reads$k > 0)) {
      model$encoder$history <- screened$history
      model$encoder$keys <- c(names(keys$id), names(keys$time))
      model$encoder$times <- take_rows(frame[names(keys$time)], 1)
    }
    c(model, list(frame = frame, scope = put_back(formula, plain)))
  }
  model <- model_with(character())
  model$design[c("plain", "codes")] <- lapply(list(wide$plain, quoted(wide$plain)), as.list)
  environment(written) <- environment(formula)
  if (!is.null(dropout)) {
    own <- reads_of(term_variables(staying), environment(staying), columns)
    at_risk <- gather(table, c(names(keys$id), own$name[own$k == 0]), own, screened$dropout)
    dropout <- about_dropout(
      evaluate_design(staying, at_risk, own, screened$dropout, at_risk[[1]])$design
    )
    dropout$response <- paste("~", code_of(staying[[2]]))
  }
  units <- lapply(c(id = "id", cluster = "cluster"), function(role) {
    if (length(keys[[role]])) take_rows(table[names(keys[[role]])], screened[[role]])
  })
  c(model, list(
    handle = screened$handle, dropout = dropout, rows = rows, plain = wide$plain,
    formula = if (length(wide$plain)) written else formula, model_with = model_with,
    labels = unlist(lapply(data, attr, "label", exact = TRUE)),
    units = units, columns = as.list(columns), lagged = length(uses$model$lags) > 0
  ))
}

# The rows that the core chose, with the lagged columns under names such as "x[t-1]".
gather <- function(table, names, reads, screened) {
  frame <- take_rows(table[unique(names)], screened$rows)
  for (i in which(reads$k > 0)) {
    rows <- screened$sources[[as.character(reads$k[i])]]
    rows[screened$blank[[reads$input[i]]]] <- NA
    frame[[reads$input[i]]] <- take_rows(table[reads$name[i]], rows)[[1]]
  }
  frame
}

about_dropout <- function(code) {
  tryCatch(code, klic_error = function(error) {
    error$message <- paste("In `dropout`:", error$message)
    stop(error)
  })
}

dropout_terms <- function(formula, data, env) {
  if (is.character(formula) && length(formula) == 1) {
    formula <- text_formula(if (grepl("~", formula)) formula else paste("~", formula), env)
  }
  if (!inherits(formula, "formula") || length(formula) != 2 || "." %in% all.vars(formula)) {
    abort("argument", "It must be a formula with no left side and no `.`, such as ~ y + dose.")
  }
  used_terms(settled(formula, data, env), data)
}
