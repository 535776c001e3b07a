# Plots of one fit.

#' @rdname klic-plots
#' @export
plot.klic_fit <- function(x, kind = "coefficients", ...) {
  ignore_in_plot(...)
  kind <- one_of(kind, c("coefficients", "ratios", "residuals", "influence"), "kind")
  title <- shorten(deparse1(x$formula), 56)
  if (kind == "influence") {
    unit <- if (identical(x$internal$unit, "cluster")) "cluster" else "subject"
    with_panels(draw_influence(x$influence, unit))
  } else if (kind == "residuals") {
    sent <- list(family = x$family, rows = row_vectors(x), structure = x$internal$structure)
    found <- call_core("fits.by_wave", sent)
    with_panels(draw_residuals(found$table, found$name))
  } else if (kind == "ratios") {
    found <- call_core("fits.ratios", list(coefficients = x$internal$coefficients))
    with_panels(draw_intervals(found$table, title, found$name))
  } else {
    with_panels(draw_intervals(x$table, title))
  }
  invisible(x)
}

draw_residuals <- function(table, name) {
  at <- seq_len(nrow(table))
  title <- "Residuals by wave: mean (orange), middle half, and 5% to 95%"
  column_panel(at, table$wave, range(0, table[-1]), shorten(name, 60), "Pearson residual", title)
  graphics::abline(h = 0, col = colours$grey)
  graphics::segments(at, table$q05, at, table$q95, col = colours$blue)
  half <- min(0.3, 0.012 * length(at))
  graphics::rect(at - half, table$q25, at + half, table$q75, col = colours$blue, border = NA)
  graphics::lines(at, table$mean, type = "o", pch = 19, cex = 0.8, col = colours$orange)
}

draw_influence <- function(table, unit) {
  infinite <- anyNA(table$weight)
  label <- if (infinite) "No weights: KLIC is infinite" else "Tilting weight (1 is average)"
  weight <- pmax(ifelse(is.na(table$weight), 1, table$weight), 1e-6)
  graphics::par(mai = c(0.7, 1, 0.4, 0.3))
  graphics::plot(
    table$leverage, weight,
    ylim = range(weight, 0.8, 1.25), # or an exact fit's rounding errors would fill the panel
    log = "y", pch = 19, cex = 0.6, bty = "l", ylab = "", cex.axis = 0.85, cex.main = 0.95,
    col = ifelse(table$extreme, colours$orange, colours$blue),
    xlab = "Leverage on the weight matrix",
    main = paste0("Each ", unit, "'s influence (extreme in orange)")
  )
  graphics::title(ylab = label, line = 3.6)
  graphics::abline(h = 1, col = colours$grey)
  if (length(named <- utils::head(which(table$extreme), 8))) {
    ids <- shorten(format(table$id[named], scientific = FALSE, trim = TRUE), 16)
    graphics::text(table$leverage[named], weight[named], ids, pos = 3, cex = 0.7, xpd = NA)
  }
}
