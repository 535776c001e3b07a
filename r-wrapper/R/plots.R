#' Plot klic's results
#'
#' * A fit: its coefficients or their odds, risk or rate ratios, with intervals; its Pearson
#'   residuals by wave; or each subject's influence.
#' * A selection: the best models as fit plus penalty, beside the terms that each contains.
#' * [klic_sensitivity()]: the winner along each constant.
#' * [klic_stability()]: how often the leading models, and each term, were selected.
#' * [klic_average()]: each term's importance, and the averaged coefficients.
#' * [klic_effects()]: the means with their intervals.
#' * [klic_types()]: each covariate's pair statistics, as a heat map over the waves.
#' * [klic_study()]: each model's mean MPPP and LP, by scenario.
#'
#' @param x A result of one of klic's functions.
#' @param kind `"coefficients"`, `"ratios"`, `"residuals"` or `"influence"`.
#' @param n The number of models to show.
#' @param ... Not used: an argument here gives a warning, or an error if it asks for other numbers.
#' @return `x`, invisibly.
#' @examples
#' panel <- klic_simulate(200, design = "known", seed = 1)
#' sel <- klic_select(y ~ ., panel, id, time)
#' plot(sel)
#' plot(sel$best)
#' plot(sel$best, "influence")
#' @name klic-plots
#' @export
plot.klic_result <- function(x, ...) plot_result(x, list(), ...)

#' @rdname klic-plots
#' @export
plot.klic_selection <- function(x, n = 20, ...) plot_result(x, list(n = plain(n)), ...)

#' @rdname klic-plots
#' @export
plot.klic_fit <- function(x, kind = "coefficients", ...) {
  kind <- one_of(kind, c("coefficients", "ratios", "residuals", "influence"), "kind")
  plot_result(x, list(kind = kind), ...)
}

plot_result <- function(x, options, ...) {
  ignore_in_plot(...)
  draw_plot(call_core("plots.describe", c(plot_fields(x, options$kind), list(options = options))))
  invisible(x)
}

# What the core needs of a result. A selection's state has it all, and long vectors go only if used.
plot_fields <- function(x, kind) {
  fields <- if (is.null(x$internal$state)) unclass(x)
  fields[c("rows", "fitted", "residuals", if (!identical(kind, "influence")) "influence")] <- NULL
  tables <- lapply(Filter(is.data.frame, fields), function(table) {
    unname(Map(encode_column, Map(bare_column, table, names(table)), names(table)))
  })
  short <- Filter(function(field) length(field) < 2 || is.character(field), fields)
  short <- lapply(short, function(one) if (is.null(names(one))) plain(one) else as.list(one))
  short[c("formula", "_unit")] <- list(
    utf8(deparse1(x$formula)), if (identical(x$internal$unit, "cluster")) "cluster" else "subject"
  )
  stored <- c("state", "coefficients", "structure")
  list(
    name = gsub("klic|_", "", grep("^klic_", class(x), value = TRUE)[1]), plain = short,
    tables = tables, rows = if (identical(kind, "residuals")) row_vectors(x) else list(),
    stored = sapply(stored, function(name) x$internal[[name]], simplify = FALSE)
  )
}
