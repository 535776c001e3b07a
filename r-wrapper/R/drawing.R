# Pieces that the plots share.

# Okabe and Ito's colours, which stay distinct under colour blindness.
colours <- list(blue = "#0072B2", orange = "#E69F00", grey = "#BBBBBB")
more_colours <- c("#009E73", "#D55E00", "#CC79A7", "#56B4E9", "black")

# Names wrapped to fit, losing their middle if they must.
shorten <- function(text, width = 32, lines = 1) {
  text <- as.character(text)
  half <- ((width - 4 * (lines > 1)) * lines) %/% 2
  long <- nchar(text) > 2 * half
  ends <- substring(text[long], nchar(text[long]) - half + 3)
  text[long] <- paste0(substr(text[long], 1, half - 1), "...", ends)
  vapply(strwrap(text, width + 1, simplify = FALSE), paste, "", collapse = "\n")
}

# Long terms are shortened first, so that each one still shows.
shorten_models <- function(models) {
  terms <- lapply(strsplit(models, " + ", fixed = TRUE), shorten, width = 20)
  shorten(vapply(terms, paste, "", collapse = " + "), 50, 2)
}

# The size at which `n` lines of text fit into `inches`.
fitting_size <- function(n, inches) min(0.85, inches / n / graphics::par("cin")[2])

# Run drawing code on a grid of panels, and leave the device's settings as they were.
with_panels <- function(code, grid = matrix(1), ...) {
  old <- graphics::par(c("mai", "mgp", "omi", "cex", "las", "tcl"))
  if (length(grid) > 1) {
    on.exit(graphics::layout(1))
    graphics::layout(grid, ...)
  }
  on.exit(graphics::par(old), add = TRUE)
  graphics::par(cex = 1, las = 1, mgp = c(1.8, 0.5, 0), tcl = -0.3)
  force(code)
}

# An empty panel with one named row for each label, from the top.
row_panel <- function(labels, xlim, xlab, main, log = "") {
  graphics::par(mai = rep(0, 4))
  graphics::plot.new()
  lines <- max(lengths(strsplit(labels, "\n")))
  size <- fitting_size(lines * length(labels), max(graphics::par("fin")[2] - 1, 0.3))
  left <- max(graphics::strwidth(labels, "inches", cex = size)) + 0.2
  graphics::par(mai = c(0.6, min(left, 0.6 * graphics::par("fin")[1]), 0.35, 0.2), new = TRUE)
  graphics::plot(
    NA,
    xlim = xlim, ylim = c(length(labels) + 0.5, 0.5), log = log, yaxs = "i", axes = FALSE,
    xlab = xlab, ylab = "", main = main, cex.main = 0.95, cex.lab = 0.9
  )
  graphics::axis(1, cex.axis = 0.85)
  graphics::mtext(labels, 2, 0.3, at = seq_along(labels), cex = size)
}

draw_bars <- function(rows, from, to, colour) {
  graphics::rect(from, rows - 0.38, to, rows + 0.38, col = colour, border = NA)
}

draw_shares <- function(labels, shares, xlab, main) {
  row_panel(labels, c(0, 1.08), xlab, main)
  draw_bars(seq_along(shares), 0, shares, colours$blue)
  graphics::text(shares, seq_along(shares), sprintf("%.2f", shares), pos = 4, cex = 0.7)
}

# The intercept is left out unless it is alone: it would set the scale.
draw_intervals <- function(table, main, ratio = NULL) {
  if (nrow(table) > 1) {
    table <- table[table$term != "(Intercept)", ]
  }
  rows <- seq_len(nrow(table))
  none <- if (is.null(ratio)) 0 else 1
  limits <- range(none, table$conf_low, table$conf_high, finite = TRUE)
  label <- paste(ratio %||% "Estimate", "and 95% interval")
  row_panel(shorten(table$term), limits, label, main, log = if (none) "x" else "")
  graphics::abline(v = none, col = colours$grey)
  graphics::segments(table$conf_low, rows, table$conf_high, rows, col = colours$blue, lwd = 2)
  graphics::points(table$estimate, rows, pch = 19, col = colours$blue)
}

panel_grid <- function(n, across) {
  across <- min(n, across)
  matrix(c(seq_len(n), rep(0, -n %% across)), ncol = across, byrow = TRUE)
}

# An empty panel whose horizontal axis has `labels` at the places `at`, or else plain numbers.
column_panel <- function(at, labels, ylim, xlab, ylab, main, right = 0.2) {
  labels <- if (length(labels)) shorten(labels, 18)
  widest <- max(0, graphics::strwidth(labels, "inches", cex = 0.85))
  upright <- widest > 0.3 && widest * length(labels) > graphics::par("fin")[1] - 1.5 - right
  below <- if (upright) widest else 0
  graphics::par(mai = c(0.7 + below, 0.9, if (nzchar(main)) 0.4 else 0.2, right))
  gap <- if (length(at) > 1) min(diff(sort(at))) else 1
  graphics::plot(
    NA,
    xlim = range(at) + c(-0.3, 0.3) * gap, ylim = ylim, xaxt = "n", bty = "l", xlab = "", ylab = "",
    main = main, cex.main = 0.95, cex.axis = 0.85
  )
  ticks <- if (length(labels)) at
  graphics::axis(1, ticks, labels %||% TRUE, cex.axis = 0.85, las = 1 + upright)
  graphics::title(xlab = xlab, line = 1.8 + below / graphics::par("cin")[2], cex.lab = 0.9)
  graphics::title(ylab = ylab, line = 3, cex.lab = 0.9)
}
