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
NULL

#' @rdname klic-plots
#' @export
plot.klic_selection <- function(x, n = 20, ...) {
  ignore_in_plot(...)
  if (!is.numeric(n) || !isTRUE(n >= 1)) {
    abort("argument", "`n` must be a whole number of at least 1.")
  }
  table <- utils::head(x$table, n)
  title <- paste("The best", nrow(table), "of", format(x$n_candidates, big.mark = ","), "models")
  share <- min(0.2 + 0.03 * ncol(x$terms), 0.55)
  with_panels(grid = matrix(1:2, 1), widths = c(share, 1 - share), {
    draw_members(as.matrix(utils::head(x$terms, n)), table$name)
    draw_scores(table, x$criterion, title)
  })
  invisible(x)
}

draw_members <- function(members, names) {
  rows <- seq_len(nrow(members))
  labels <- if (is.null(names)) rows else shorten(ifelse(nzchar(names), names, rows), 14)
  terms <- shorten(colnames(members), 24)
  margins <- 0.2 + vapply(list(terms, labels), function(text) {
    max(graphics::strwidth(text, "inches", cex = 0.8))
  }, 0)
  graphics::par(mai = c(max(margins[1], 0.9), margins[2], 0.35, 0.05))
  graphics::plot(
    col(members), row(members),
    pch = 19, col = ifelse(members, "black", "#E4E4E4"), axes = FALSE, ann = FALSE,
    xlim = c(0.5, ncol(members) + 0.5), ylim = c(nrow(members) + 0.5, 0.5), yaxs = "i"
  )
  graphics::title("Terms", cex.main = 0.95)
  room <- graphics::par("pin")
  across <- min(0.8, fitting_size(length(terms), 1.2 * room[1]))
  graphics::mtext(terms, 1, 0.3, at = seq_along(terms), las = 2, cex = across)
  graphics::mtext(labels, 2, 0.2, at = rows, cex = min(0.8, fitting_size(length(rows), room[2])))
}

draw_scores <- function(table, criterion, title) {
  rows <- seq_len(nrow(table))
  ok <- table$status == "ok"
  fit <- table$klic[ok]
  total <- table[[criterion]][ok]
  # AIC and BIC subtract a bonus. Shifted by a constant, it becomes a penalty that can be drawn.
  shift <- -min(total - fit, 0)
  total <- total + shift
  name <- paste0(toupper(criterion), if (shift > 0) sprintf(" + %.1f", shift))
  graphics::par(mai = replace(graphics::par("mai"), c(2, 4), 0.1))
  graphics::plot(
    NA,
    xlim = c(0, 1.15 * max(total, 1e-8)), ylim = c(nrow(table) + 0.5, 0.5), yaxs = "i",
    axes = FALSE, ylab = "", xlab = paste(name, "(smaller is better)"), main = title,
    cex.main = 0.95, cex.lab = 0.9
  )
  graphics::axis(1, cex.axis = 0.85)
  draw_bars(rows[ok], 0, fit, colours$blue)
  draw_bars(rows[ok], fit, total, colours$orange)
  notes <- replace(table$status, ok, sprintf("%.1f", total))
  size <- min(0.7, fitting_size(length(rows), graphics::par("pin")[2]))
  graphics::text(replace(0 * rows, ok, total), rows, notes, pos = 4, offset = 0.2, cex = size)
  graphics::mtext(
    c("fit (KLIC)", "+", "penalty"), 1, 2.9,
    adj = c(0.32, 0.5, 0.65), col = c(colours$blue, "black", colours$orange), font = 2, cex = 0.85
  )
}

#' @export
plot.klic_sensitivity <- function(x, ...) {
  ignore_in_plot(...)
  paths <- split(x$intervals, x$intervals$criterion)[c("mppp", "lp")]
  with_panels(grid = matrix(1:2), for (path in paths) {
    name <- paste0("c_", path$criterion[1])
    marks <- Filter(function(c) c > 0, c(x[[name]], path$c_low))
    limits <- range(if (length(marks)) marks else 1) * c(1 / 3, 3)
    row_panel(
      shorten_models(path$model), limits, sprintf("%s (the line marks %.3g)", name, x[[name]]),
      paste("The winner under", toupper(path$criterion[1])),
      log = "x"
    )
    ends <- list(pmax(path$c_low, limits[1]), pmin(path$c_high, limits[2]))
    draw_bars(seq_len(nrow(path)), ends[[1]], ends[[2]], colours$blue)
    graphics::abline(v = max(x[[name]], limits[1]), col = colours$orange, lwd = 2)
  })
  invisible(x)
}

#' @export
plot.klic_stability <- function(x, ...) {
  ignore_in_plot(...)
  models <- utils::head(x$table, 10)
  label <- paste("Share of", x$n_boot - x$n_failed, "resamples in which selected")
  with_panels(grid = matrix(1:2), {
    draw_shares(shorten_models(models$model), models$frequency, "", "Models")
    draw_shares(shorten(x$terms$term), x$terms$frequency, label, "Terms")
  })
  invisible(x)
}

#' @export
plot.klic_average <- function(x, ...) {
  ignore_in_plot(...)
  label <- "Total weight of the models with the term"
  with_panels(grid = matrix(1:2), {
    draw_shares(shorten(x$importance$term), x$importance$importance, label, "Importance")
    draw_intervals(x$table, "Model-averaged coefficients")
  })
  invisible(x)
}

#' @export
plot.klic_type_tests <- function(x, ...) {
  ignore_in_plot(...)
  grid <- panel_grid(length(x$types), ceiling(sqrt(length(x$types))))
  with_panels(grid = grid, {
    graphics::par(omi = c(0.3, 0, 0, 0), cex = max(0.45, 1 / sqrt(ncol(grid))))
    for (name in names(x$types)) {
      title <- paste0(shorten(name, 22), ": Type ", x$types[[name]])
      draw_pairs(x$pairs[x$pairs$variable == name, ], shorten(x$waves, 12), title)
    }
    key <- "z from -5 (blue) to 5 (red); x: rejected; grey: not tested"
    graphics::mtext(key, 1, 0.3, outer = TRUE, cex = 0.8)
  })
  invisible(x)
}

draw_pairs <- function(pairs, waves, title) {
  at <- seq_along(waves)
  z <- matrix(pmin(pmax(pairs$z, -5), 5), length(at))
  labels <- max(graphics::strwidth(waves, "inches")) + 0.1
  line <- graphics::par("cin")[2] * graphics::par("cex")
  graphics::par(mai = c(labels + 1.6 * line, labels + 1.6 * line, 2 * line, line))
  graphics::plot(
    NA,
    xlim = range(at) + c(-0.5, 0.5), ylim = rev(range(at) + c(-0.5, 0.5)), xaxs = "i", yaxs = "i",
    axes = FALSE, xlab = "", ylab = "", main = title, cex.main = 1
  )
  graphics::rect(0.5, 0.5, max(at) + 0.5, max(at) + 0.5, col = "#CCCCCC", border = NA)
  shades <- grDevices::hcl.colors(41, "RdBu", rev = TRUE)
  graphics::image(at, at, z, zlim = c(-5, 5), col = shades, add = TRUE)
  rejected <- !pairs$kept & !is.na(z)
  ink <- ifelse(abs(z[rejected]) > 3, "white", "black")
  graphics::points(row(z)[rejected], col(z)[rejected], pch = 4, lwd = 2, col = ink)
  for (side in 1:2) {
    graphics::axis(side, at, waves, las = 2, cex.axis = 0.9)
  }
  graphics::title(
    xlab = "t, the residual's wave", ylab = "s, the covariate's wave", line = labels / line + 0.3
  )
}

#' @export
plot.klic_study <- function(x, ...) {
  ignore_in_plot(...)
  titles <- paste0(x$table$family, ", ", x$table$n_subjects, " subjects")
  with_panels(grid = panel_grid(length(unique(titles)), 2), for (title in unique(titles)) {
    table <- x$table[titles == title, ]
    heights <- rbind(MPPP = table$mppp, LP = table$lp)
    graphics::par(mai = c(0.6, 0.7, 0.4, 0.1), cex = 0.8)
    at <- graphics::barplot(
      heights,
      beside = TRUE, col = c(colours$blue, colours$orange), border = NA, main = title,
      ylim = c(0, 1.3 * max(heights, 1, na.rm = TRUE)), cex.main = 1, legend.text = TRUE,
      args.legend = list(x = "top", horiz = TRUE, bty = "n", border = NA)
    )
    graphics::title(ylab = "Mean criterion", line = 2.6)
    graphics::text(at, heights, round(heights), pos = 3, offset = 0.2, cex = 0.75)
    lost <- ifelse(table$infinite >= 0.005, sprintf("%.0f%% inf.", 100 * table$infinite), "")
    graphics::mtext(table$name, 1, 0.4, at = colMeans(at), cex = 0.8)
    graphics::mtext(lost, 1, 1.4, at = colMeans(at), cex = 0.6)
  })
  invisible(x)
}
