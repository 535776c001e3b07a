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
  model <- core_model(fit)
  fit <- winner(fit)
  frame <- fit$internal$frame
  encoder <- fit$internal$encoder
  known <- sources_of(frame)
  arguments <- list(
    variable = bare_or_quoted(substitute(variable), variable, known),
    by = bare_or_quoted(substitute(by), by, known), at = at, level = level
  )
  offsets <- term_variables(encoder$terms)[attr(encoder$terms, "offset")]
  step <- call_core("fits.start_effects", list(
    model = model, rows = row_vectors(fit), names = as.list(names(frame)), schema = encoder$schema,
    columns = unname(Map(encode_column, Map(bare_column, frame, names(frame)), names(frame))),
    offset_inputs = as.list(reads_of(offsets, environment(encoder$terms), known)$input),
    response = label_of(fit$formula[[2]]), arguments = lapply(arguments, plain)
  ))
  handle <- step$handle
  while (is.null(step$result)) {
    columns <- lapply(step$changes, function(x) x$numbers %||% x$levels[x$codes])
    changed <- replace(frame, names(columns), columns)
    design <- tryCatch(
      design_for_core(encode_new(encoder, fit$internal$variables, changed, frame)),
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

#' @export
plot.klic_effects <- function(x, ...) {
  ignore_in_plot(...)
  table <- x$table[x$table$effect %in% c("mean", "observed"), ]
  keys <- list(by = table$by, value = table$value)
  titles <- list(x$by %||% "", x$variable %||% "")
  if (is.null(x$variable)) {
    keys$value <- sub("mean", "fitted", table$effect)
  } else if (length(unique(keys$value)) > length(unique(keys$by))) {
    keys <- rev(keys)
    titles <- rev(titles)
  }
  keys <- lapply(keys, function(key) factor(key, unique(key)))
  labels <- levels(keys[[1]])
  at <- suppressWarnings(as.numeric(labels))
  joined <- !anyNA(at) && length(at) > 2
  at <- if (joined) at else seq_along(labels)
  lines <- split(table, as.integer(keys[[2]]))
  names <- if (length(lines) > 1) shorten(c(titles[[2]], levels(keys[[2]])), 20)
  inks <- rep_len(c(colours$blue, colours$orange, more_colours), length(lines))
  marks <- rep_len(c(19, 15, 18, 17, 1, 0), length(lines))
  gap <- if (length(at) > 1) min(diff(sort(at))) else 1
  shifts <- (seq_along(lines) - (length(lines) + 1) / 2) * gap * min(0.08, 0.5 / length(lines))
  with_panels({
    column_panel(
      at, if (!joined || length(at) <= 12) labels,
      range(table[c("estimate", "conf_low", "conf_high")], finite = TRUE), shorten(titles[[1]], 60),
      sprintf("Mean of %s and %g%% interval", shorten(x$response, 24), 100 * x$level), "",
      right = if (length(names)) 0.7 + max(graphics::strwidth(names, "inches", cex = 0.85)) else 0.2
    )
    for (i in seq_along(lines)) {
      draw_means(at, shifts[i] * !is.null(x$variable), lines[[i]], joined, inks[i], marks[i])
    }
    if (length(names)) {
      graphics::legend(
        graphics::par("usr")[2], graphics::par("usr")[4], names[-1],
        title = names[1], col = inks, pch = marks, bty = "n", xpd = NA, cex = 0.85
      )
    }
  })
  invisible(x)
}

# With many points, a band replaces the bars.
draw_means <- function(at, shift, line, joined, ink, mark) {
  line <- line[order(at), ]
  at <- sort(at)
  if (anyNA(line$conf_low)) {
    graphics::points(at, line$estimate, pch = mark, col = ink)
  } else if (joined && length(at) > 12) {
    shade <- grDevices::adjustcolor(ink, 0.2)
    outline <- c(line$conf_low, rev(line$conf_high))
    graphics::polygon(c(at, rev(at)), outline, col = shade, border = NA)
    graphics::lines(at, line$estimate, col = ink, lwd = 2)
  } else {
    graphics::segments(at + shift, line$conf_low, y1 = line$conf_high, col = ink, lwd = 1.5)
    type <- if (joined) "o" else "p"
    graphics::lines(at + shift, line$estimate, type = type, pch = mark, col = ink)
  }
}
