# From a data frame and the formulas to the designs that the core fits.

# Settle the rows with the core, then evaluate the formulas on them. `given` holds the arguments
# that are expressions, and `rows_of` a larger formula whose complete rows are to be used.
prepare <- function(task, formula, data, given, dropout, rows_of, env, arguments) {
  in_place <- inherits(data, "data.table")
  data <- as_table(data)
  columns <- names(data)
  keys <- Map(column_argument, given[c("id", "time")], list(data), list(env), c("id", "time"))
  warnings <- NULL
  # The core's layout of the whole table, on which history calls are evaluated.
  read_past <- function(calls, roles = list(), variables = list()) {
    own <- list(id = names(keys$id), time = names(keys$time))
    own$summaries <- lapply(calls, reaches_of, env, columns)
    roles <- c(roles, own[setdiff(names(own), names(roles))])
    table <- bare_table(c(keys$id, keys$time, data), c(own$id, own$time, roles$past$variables))
    sent <- list(columns = encode_table(table), roles = roles, arguments = arguments)
    past <- call_core("reading.lay_out", sent)
    warnings <<- union(warnings, if (length(calls)) past$warnings)
    c(past, list(table = with_labels(table, data, variables)))
  }
  # An expression that names the ids can keep to each subject's own rows.
  blind <- Filter(function(x) !names(keys$id) %in% all.vars(x), given[c("subset", "weights")])
  Map(function(x, role) refuse_shifts(list(x), paste0("`", role, "`")), blind, names(blind))
  for (role in c("weights", "cluster")) {
    computed <- history_values(given[[role]], data, env, read_past)
    keys[[role]] <- column_argument(given[[role]], data, env, role, computed)
  }
  rows <- subset_rows(history_values(given$subset, data, env, read_past), data, env)
  offset <- offset_expression(given$offset, env, columns)
  computed <- Filter(is.call, given[names(keys)])
  reserved <- unlist(c(lapply(keys, names), lapply(c(computed, offset), all.vars)))
  split <- split_response(formula, data)
  data <- split$data
  model <- read_model(split$formula, data, offset, c(reserved, split$reserved), rows_of, env, task)
  columns <- names(data)
  formulas <- list(model = model)
  formulas$dropout <- about_dropout(read_dropout(dropout, data, env))
  roles <- roles_of(formulas, keys, columns)
  sources <- as.character(roles$past$variables)

  variables <- do.call(c, unname(lapply(formulas, `[[`, "variables")))
  past <- if (length(sources)) read_past(list(), roles, variables)
  summarise_one <- function(one) summarise(one$summaries, past$table, one$env, past)
  summaries <- if (length(past)) do.call(c, lapply(unname(formulas), summarise_one))
  kept <- c(names(keys$id), names(keys$time), model$outcomes, model$reads$name[model$reads$k == 0])
  kept <- unique(c(kept, names(keys$weights), names(keys$cluster), sources))
  uses <- roles[names(formulas)]
  lags <- c(uses$model$lags, uses$dropout$lags)
  used <- unlist(c(lapply(c(uses, lags), `[[`, "variables")), use.names = FALSE)
  extra <- c(do.call(c, unname(keys)), model$counts, summaries)
  table <- bare_table(c(extra, data), c(kept, used, names(model$counts)), attr(data, "row.names"))
  table <- with_labels(table, c(summaries, data), variables)
  ids <- table[[names(keys$id)]]
  chosen <- NULL
  if (!is.null(rows) && length(c(lags, summaries, dropout))) {
    if (anyDuplicated(rows)) {
      abort(
        "argument", "`subset` repeats a row. For a bootstrap, draw whole subjects into a new ",
        "table, and give each copy an id of its own."
      )
    }
    # The other rows still supply history, and inform the dropout model.
    chosen <- encode_column(seq_len(nrow(table)) %in% rows, "subset")
    rows <- NULL
  }
  # A data.table can change in place, so a result must not share its columns.
  copied <- rows %||% if (in_place) seq_len(nrow(table))
  table <- take_rows(table, copied)
  aside <- take_rows(data[model$aside], copied)

  block <- list(names = as.list(names(aside)), data = bytes(as.double(unlist(aside, FALSE, FALSE))))
  screened <- call_core("reading.screen", list(
    columns = encode_table(table), chosen = chosen, plain = block, arguments = arguments,
    roles = roles
  ))
  order_of <- function(part) {
    function() list(handle = screened$handle, part = part, intact = leads(rows, ids))
  }
  model_with <- function(plain, order = NULL) {
    terms <- model$terms
    if (length(plain)) {
      terms <- model$terms_of(put_back(model$full, plain))
      table[plain] <- aside[plain]
    }
    reads <- reads_of(term_variables(terms), environment(terms), columns)
    frame <- gather(table, c(kept, plain), reads, screened$model, names(summaries))
    made <- evaluate_design(terms, frame, reads, screened$model, order, task == "select")
    made$design$response <- code_of(model$formula[[2]])
    own <- model$summaries[intersect(names(model$summaries), reads$name)]
    made$encoder <- c(made$encoder, history_kept(table, keys, own, sources, screened))
    c(made, list(frame = frame, scope = put_back(model$formula, plain)))
  }
  made <- model_with(character(), order_of("fitted"))
  made$design$warnings <- c(made$design$warnings, as.list(warnings))
  made$design[c("plain", "codes")] <- lapply(list(model$plain, quoted(model$plain)), as.list)
  if (!is.null(dropout)) {
    dropout <- dropout_design(formulas$dropout, table, keys, screened$dropout, order_of("at_risk"))
  }
  units <- lapply(c(id = "id", cluster = "cluster"), function(role) {
    if (length(keys[[role]])) take_rows(table[names(keys[[role]])], screened[[role]])
  })
  c(made, list(
    handle = screened$handle, dropout = dropout, rows = rows, plain = model$plain,
    formula = model$written, model_with = model_with, units = units, columns = as.list(columns),
    labels = unlist(lapply(data, attr, "label", exact = TRUE)),
    lagged = length(c(uses$model$lags, model$summaries)) > 0
  ))
}

# What an encoder needs to compute history terms again, on new data or on changed rows.
history_kept <- function(table, keys, summaries, sources, screened) {
  if (is.null(screened$history)) {
    return(NULL)
  }
  names <- c(names(keys$id), names(keys$time))
  times <- take_rows(table[names(keys$time)], screened$model$rows[1] %||% 1)
  kept <- list(history = screened$history, keys = names, times = times)
  if (length(summaries)) {
    kept$summaries <- summaries
    kept$past <- take_rows(table[unique(c(names, sources))], screened$past)
    kept$past_fitted <- match(screened$model$rows %||% screened$past, screened$past)
  }
  kept
}

dropout_design <- function(formula, table, keys, screened, order) {
  reads <- formula$reads
  at_risk <- gather(table, c(names(keys$id), reads$name[reads$k == 0]), reads, screened)
  design <- about_dropout(evaluate_design(formula$terms, at_risk, reads, screened, order)$design)
  design$response <- paste("~", code_of(formula$terms[[2]]))
  design
}

# The main formula, and what it reads.
read_model <- function(formula, data, offset, reserved, rows_of, env, task) {
  wide <- set_aside(formula, data, reserved)
  check_width(length(wide$plain), nrow(data), search = task == "select")
  written <- formula
  formula <- full <- expand_formula(wide$formula, names(data), reserved)
  if (!is.null(offset)) {
    full[[3]] <- call("+", full[[3]], call("offset", offset))
  }
  full <- settled(full, data, env)
  environment(written) <- environment(formula) <- environment(full)
  terms_of <- function(formula) {
    terms <- used_terms(formula, data)
    if (function_of(formula[[2]]) == "cbind") stats::delete.response(terms) else terms
  }
  terms <- terms_of(full)
  aside <- wide$plain
  others <- list()
  if (!is.null(rows_of)) {
    larger <- set_aside(rows_of, data, reserved)
    aside <- larger$plain[vapply(data[larger$plain], anyNA, NA)]
    rows_of <- settled(expand_formula(larger$formula, names(data), reserved), data, env)
    others <- term_variables(used_terms(rows_of, data))[-1]
  }
  response <- reads_of(list(formula[[2]]), environment(full), names(data))
  c(reading_of(terms, names(data), others, environment(rows_of %||% full)), list(
    formula = formula, written = if (length(wide$plain)) written else formula, full = full,
    terms_of = terms_of, plain = wide$plain, aside = aside,
    outcomes = response$name[response$k == 0],
    counts = count_columns(formula[[2]], data, environment(full))
  ))
}

read_dropout <- function(formula, data, env) {
  if (is.null(formula)) {
    return(NULL)
  }
  if (is_string(formula)) {
    formula <- text_formula(if (grepl("~", formula)) formula else paste("~", formula), env)
  }
  if (!inherits(formula, "formula") || length(formula) != 2 || "." %in% all.vars(formula)) {
    abort("argument", "It must be a formula with no left side and no `.`, such as ~ y + dose.")
  }
  formula[[2]] <- each_lag(formula[[2]], environment(formula))
  reading_of(used_terms(settled(formula, data, env), data), names(data))
}

# `others` are variables that count only for the rows that they lack.
reading_of <- function(terms, columns, others = list(), env = environment(terms)) {
  variables <- c(term_variables(terms), others)
  list(
    terms = terms, variables = variables, env = env, uses = uses_of(variables, env, columns),
    reads = reads_of(term_variables(terms), environment(terms), columns),
    summaries = split_summaries(variables, env)$calls
  )
}

# The core's Roles.
roles_of <- function(formulas, keys, columns) {
  model <- formulas$model
  summaries <- do.call(c, lapply(unname(formulas), function(one) {
    lapply(one$summaries, reaches_of, one$env, columns)
  }))
  sources <- as.list(unique(unlist(lapply(do.call(c, summaries), `[[`, "column"))))
  calls <- do.call(c, lapply(unname(formulas), `[[`, "summaries"))
  c(lapply(keys, names), lapply(formulas, `[[`, "uses"), list(
    response = if (is.name(model$formula[[2]])) label_of(model$formula[[2]]),
    outcomes = as.list(model$outcomes), counts = as.list(names(model$counts)),
    summaries = if (length(summaries)) summaries[!duplicated(names(summaries))],
    past = if (length(sources)) {
      list(variables = sources, as_factor = as.list(text_columns(calls)), inside = sources)
    }
  ))
}

# The rows that the core chose, with the lagged columns under names such as "x[t-1]". A subject's
# mean is known only once the rows are, so the core supplies the `summaries` that it has finished.
gather <- function(table, names, reads, screened, summaries = NULL) {
  frame <- take_rows(table[unique(names)], screened$rows)
  for (i in which(reads$k > 0)) {
    rows <- screened$sources[[as.character(reads$k[i])]]
    rows[screened$blank[[reads$input[i]]]] <- NA
    frame[[reads$input[i]]] <- take_rows(table[reads$name[i]], rows)[[1]]
  }
  finished <- intersect(intersect(summaries, names(screened$numbers)), names(frame))
  replace(frame, finished, screened$numbers[finished])
}

# Whether `rows` are the first of each subject that they have any of.
leads <- function(rows, ids) {
  chosen <- as.integer(seq_along(ids) %in% rows)
  subject <- match(unclass(ids), unclass(ids))
  is.null(rows) || all(stats::ave(chosen, subject, FUN = cummin) == chosen)
}

about_dropout <- function(code) {
  tryCatch(code, klic_error = function(error) {
    error$message <- paste("In `dropout`:", error$message)
    stop(error)
  })
}
