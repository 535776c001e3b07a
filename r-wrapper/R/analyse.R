# The steps that klic_fit(), klic_select() and klic_types() share.

# `frame` is the calling function's environment, which holds its arguments.
analyse <- function(task, frame, env) {
  quoted <- eval(quote(substitute(list(id, time, offset, subset))), frame)
  quoted <- structure(as.list(quoted)[-1], names = c("id", "time", "offset", "subset"))
  special <- c("formula", "data", "family", "types", "candidates", "keep", names(quoted))
  arguments <- lapply(mget(setdiff(ls(frame), special), frame), plain)
  arguments$family <- family_name(frame$family)
  arguments["types"] <- list(read_types(frame$types))
  input <- prepare(frame$formula, frame$data, quoted, env, arguments$family)
  for (name in c("candidates", "keep")) {
    arguments[name] <- list(read_subsets(frame[[name]], input$columns, name))
  }
  sent <- c(input[c("handle", "design", "columns")], list(task = task, arguments = arguments))
  list(result = call_core("analyse", sent), input = input)
}

family_name <- function(family) {
  if (is.function(family)) {
    family <- tryCatch(family(), error = function(error) family)
  }
  if (inherits(family, "family")) paste0(family$family, "(", family$link, ")") else plain(family)
}

read_types <- function(types) {
  if (is.null(names(types))) {
    return(if (length(types)) plain(types))
  }
  if (anyDuplicated(names(types)) || !all(nzchar(names(types)))) {
    abort("argument", "`types` must name each column once, as in `types = c(x = \"II\")`.")
  }
  structure(lapply(as.list(types), plain), names = utf8(names(types)))
}

winning_formula <- function(input, present) {
  terms <- stats::terms(input$formula)
  codes <- c(attr(terms, "term.labels")[present], unlist(offset_codes(terms)))
  stats::reformulate(
    if (length(codes)) codes else "1", input$formula[[2]],
    attr(terms, "intercept") == 1, environment(input$formula)
  )
}

complete_fit <- function(fit, input, formula, call) {
  names <- fit$table$term
  dimnames(fit$vcov) <- dimnames(fit$vcov_uncorrected) <- list(names, names)
  fit$coef <- structure(fit$table$estimate, names = names)
  fit$influence$id <- take_rows(input$frame[input$id], fit$influence$id)[[1]]
  if (!is.null(input$rows)) {
    fit$rows <- input$rows[fit$rows]
  }
  fit$formula <- formula
  fit$call <- call
  fit$internal[c("encoder", "frame")] <- input[c("encoder", "frame")]
  fit
}
