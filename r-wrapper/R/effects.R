#' Average predictions, and their differences, ratios and slopes
#'
#' Sets `variable` to each value in turn in every fitted row, and averages the predicted means.
#' That gives a risk difference or a risk ratio under any link. Without `variable` the rows stay as
#' they are, and the observed means are given too.
#'
#' Rows count by their `weights`, their dropout weights and their trials, and keep their own
#' offsets. A variable's lags change along with it: name `"x[t]"` or `"x[t-1]"` to change one wave
#' alone. Intervals come from the delta method, and take the rows as given.
#'
#' @param fit A result of [klic_fit()], or of [klic_select()] for its winner. The intervals ignore a
#'   selection.
#' @param variable A covariate, quoted or bare.
#' @param by The fit's `time`, or another column that it used, within whose groups to average.
#' @param at The values of `variable`. The others are compared with the first. By default, its
#'   levels, or a number's quartiles.
#' @param level The confidence level.
#' @return A list of class `klic_effects`. Its `table` has `by`, `effect` (`"mean"`,
#'   `"difference"`, `"ratio"`, `"slope"` or `"observed"`), `value`, `estimate`, `std_error`,
#'   `statistic`, `p_value`, `conf_low` and `conf_high`.
#' @examples
#' pbc <- klic_data("pbc")
#' fit <- klic_fit(hepato ~ sex + log(bili) + visit, pbc, id, visit, family = binomial)
#' klic_effects(fit, sex)
#' plot(klic_effects(fit, bili, by = sex, at = seq(0.5, 10, 0.5)))
#' plot(klic_effects(fit, by = visit))
#' @export
klic_effects <- function(fit, variable = NULL, by = NULL, at = NULL, level = 0.95) {
  fit <- winner(fit)
  frame <- fit$internal$frame
  encoder <- fit$internal$encoder
  needed <- fit$internal$variables
  known <- sources_of(frame)
  arguments <- list(
    variable = bare_or_quoted(substitute(variable), variable, known),
    by = bare_or_quoted(substitute(by), by, known), at = at, level = level
  )
  kept <- kept_columns(fit)
  step <- call_core("fits.start_effects", list(
    fit = for_core(fit, TRUE), columns = encode_table(bare_table(kept, names(kept))),
    schema = encoder$schema, offset_inputs = as.list(offset_inputs(fit)),
    response = label_of(fit$formula[[2]]), arguments = lapply(arguments, plain)
  ))
  handle <- step$handle
  while (is.null(step$result)) {
    columns <- lapply(step$changes, function(x) x$numbers %||% x$levels[x$codes])
    design <- tryCatch(
      design_for_core(encode_new(encoder, needed, changed_frame(fit, columns), frame)),
      klic_error = function(error) list(error = conditionMessage(error))
    )
    step <- call_core("fits.step_effects", list(handle = handle, design = design))
  }
  as_result(step$result, "klic_effects")
}

# A bare name is a column's, unless only a variable of the caller's has it.
bare_or_quoted <- function(written, value, columns) {
  if (!is.name(written)) {
    return(value)
  }
  name <- as.character(written)
  if (name %in% columns) {
    return(name)
  }
  tryCatch(if (is.null(value) || is.character(value)) value else name, error = function(e) name)
}
