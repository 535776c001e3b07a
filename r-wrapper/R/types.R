#' Suggest each covariate's type from the data
#'
#' For each time-varying covariate, tests the `s > t` and the `s < t` block of moments against the
#' base in which every covariate is Type III. A block that is not rejected is admitted, so small
#' samples admit invalid moments: trust what you know of a covariate first.
#'
#' `types = "auto"` in [klic_fit()] and [klic_select()] uses these suggestions.
#' `types = "extended"` instead keeps each pair of waves that Holm's procedure does not reject,
#' after Lalonde, Wilson and Yin (2014).
#'
#' @inheritParams klic_fit
#' @param alpha The level of each test.
#' @return A list of class `klic_type_tests`: `types`, ready to pass on; `table`, with the tests of
#'   the `later` (`s > t`) and `earlier` (`s < t`) blocks; `pairs`, with each pair's `z` and whether
#'   it is `kept`; `waves` and `warnings`.
#' @examples
#' panel <- klic_simulate(1000, design = "known", seed = 1)
#' found <- klic_types(y ~ x1 + x2 + x3, panel, id, time)
#' found
#' plot(found)
#' @export
klic_types <- function(formula, data, id, time = NULL, family = "gaussian", offset = NULL,
                       collapse = "auto", max_lag = NULL, alpha = 0.05, subset = NULL,
                       weights = NULL, cluster = NULL, dropout = NULL, ...) {
  result <- analyse("types", environment(), parent.frame())$result
  result$types <- unlist(result$types)
  as_result(result, "klic_type_tests")
}
