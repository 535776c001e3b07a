#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics glance
#' @export
generics::glance

#' @importFrom generics augment
#' @export
generics::augment

#' Tidy, glance at and augment klic's results
#'
#' `tidy()` gives the coefficients of a fit or an average under broom's column names, and the
#' `table` of any other result, such as a selection's ranking. `glance()` and `augment()` describe
#' a fit, or a selection's winner.
#'
#' @param x A result of one of klic's functions.
#' @param conf.int,conf.level Whether to add confidence intervals, and their level.
#' @param exponentiate Whether to give odds or rate ratios: the estimates and intervals
#'   exponentiated.
#' @param data The data that were fitted, to keep their other columns. Dropped rows are left out.
#' @param newdata New data to predict for.
#' @param ... Not used.
#' @return A tibble, or a data frame if tibble is not installed. `.fitted` is the mean.
#' @examples
#' pbc <- klic_data("pbc")
#' fit <- klic_fit(hepato ~ log(bili) + albumin, pbc, id, visit, family = binomial)
#' tidy(fit, conf.int = TRUE, exponentiate = TRUE)
#' glance(fit)
#' augment(fit)
#' @name klic-tidiers
NULL

as_tidy <- function(table) {
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}

#' @rdname klic-tidiers
#' @export
tidy.klic_fit <- function(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...) {
  table <- coefficient_table(x, conf.level)
  if (exponentiate) {
    ratios <- c("estimate", "conf_low", "conf_high")
    table[ratios] <- exp(table[ratios])
  }
  names(table) <- sub("_", ".", names(table))
  as_tidy(if (conf.int) table else table[!startsWith(names(table), "conf")])
}

#' @export
tidy.klic_average <- tidy.klic_fit

#' @export
tidy.klic_result <- function(x, ...) as_tidy(x$table)

#' @rdname klic-tidiers
#' @export
glance.klic_fit <- function(x, ...) {
  fields <- c(
    "model", "k", "j", "klic", "klic_p", "j_stat", "j_p", "mppp", "lp", "aic", "bic", "n_moments",
    "df", "n_subjects"
  )
  as_tidy(data.frame(unclass(x)[fields], nobs = x$n_rows))
}

#' @export
glance.klic_selection <- function(x, ...) {
  as_tidy(data.frame(glance(x$best), unclass(x)[c("criterion", "n_candidates")]))
}

#' @rdname klic-tidiers
#' @export
augment.klic_fit <- function(x, data = NULL, newdata = NULL, ...) {
  if (!is.null(newdata)) {
    table <- as_table(newdata)
    found <- predict(x, table, interval = "confidence", se.fit = TRUE)
    table[c(".fitted", ".lower", ".upper", ".se.fit")] <- as.data.frame(do.call(cbind, found))
    return(as_tidy(table))
  }
  table <- x$internal$frame
  if (!is.null(data)) {
    given <- take_rows(as_table(data), x$rows)
    shared <- intersect(names(table), names(given))
    bare <- unname(Map(bare_column, given[shared], shared))
    if (!isTRUE(all.equal(bare, unname(as.list(table[shared])), check.attributes = FALSE))) {
      abort("argument", "`data` is not the table that was fitted. Pass other rows as `newdata`.")
    }
    table <- given
  }
  table[c(".fitted", ".resid")] <- list(x$fitted, x$residuals)
  as_tidy(table)
}

#' @export
augment.klic_selection <- function(x, ...) augment(x$best, ...)
