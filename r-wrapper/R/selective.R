#' Intervals that allow for the selection
#'
#' The winner's ordinary intervals ignore that the data chose it: when a null term gets in, they
#' always exclude zero. These hold given that this model was chosen. They follow the rule that
#' ranked, are always finite, and are close to the ordinary ones for a clear effect.
#'
#' After a heuristic search, or with `moments = "own"`, the choice cannot be followed. The intervals
#' are then simultaneous over every model, which is valid but wider.
#'
#' @param selection A result of [klic_select()].
#' @param level The confidence level.
#' @return A list of class `klic_selective`:
#' * `table`: `term`, `estimate`, `p_value`, `conf_low` and `conf_high`;
#' * `terms`: a test of each term as a whole;
#' * `ordinary`: the winner's table, which ignores the selection;
#' * `model`, `level`, and `method`, which is `"conditional"` or `"simultaneous"`.
#' @examples
#' panel <- klic_simulate(200, design = "known", seed = 1)
#' honest <- klic_selective(klic_select(y ~ ., panel, id, time))
#' honest
#' plot(honest)
#' @export
klic_selective <- function(selection, level = 0.95) {
  as_result(follow_up("selective", selection, level = level), "klic_selective")
}

#' @export
plot.klic_selective <- function(x, ...) {
  shown <- x$table$term != "(Intercept)" | nrow(x$table) == 1
  tables <- list(x$table[shown, ], x$ordinary[shown, ])
  limits <- range(0, lapply(tables, `[`, c("conf_low", "conf_high")))
  with_panels({
    row_panel(
      shorten(tables[[1]]$term), limits, sprintf("Estimate and %g%% interval", 100 * x$level),
      paste0("After selection: ", x$method, " (blue) and ordinary (orange)")
    )
    graphics::abline(v = 0, col = colours$grey)
    for (i in 1:2) {
      rows <- seq_len(sum(shown)) + c(-0.14, 0.14)[i]
      ink <- colours[[c("blue", "orange")[i]]]
      graphics::segments(tables[[i]]$conf_low, rows, tables[[i]]$conf_high, col = ink, lwd = 2)
      graphics::points(tables[[i]]$estimate, rows, pch = 19, col = ink)
    }
  })
  invisible(x)
}
