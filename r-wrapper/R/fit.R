#' Fit a marginal model by GMM
#'
#' Fits one model to longitudinal data, using the moments that each covariate's type allows.
#'
#' With `s` the covariate's wave and `t` the residual's, the types of Lai and Small use these
#' pairs: Type I all, Type II `s >= t`, Type III `s = t` and Type IV `s <= t`. Type III is safe
#' whenever the mean model is right. The others add information, and bias the fit if they are
#' false. The intercept, time-invariant covariates and functions of the wave are Type I.
#'
#' Rows with a missing value are dropped and counted. A subject keeps its other rows, which assumes
#' that waves are missing completely at random.
#'
#' @param formula A model formula. Its variables must be columns of `data`, and `.` stands for all
#'   but the response, `id`, `time` and `offset`.
#' @param data A data frame with one row for each subject and wave, an arrow Table, or a nanoarrow
#'   stream.
#' @param id,time The columns that hold the subject and the wave, quoted or bare.
#' @param types `"I"`, `"II"`, `"III"`, `"IV"`, `"auto"` or `"extended"`: one for all time-varying
#'   covariates, or a vector named by column in which `.` stands for the rest and `Intercept` for
#'   the intercept. The default is `"III"`. [klic_types()] explains the last two.
#' @param family A family object, function or name: gaussian, binomial (logit, probit or cloglog),
#'   poisson, or `Gamma("log")`.
#' @param offset A column, or an expression in columns, to add to the linear predictor.
#' @param estimator `"twostep"`, `"iterated"`, `"cue"` or `"et"` (exponential tilting). Two-step
#'   standard errors carry Windmeijer's correction.
#' @param first_step `"gee"` (the pooled GLM) or `"identity"` (GMM with the identity matrix).
#' @param instruments `"covariate"`, or `"derivative"` for those of Lai and Small.
#' @param collapse Whether to sum the moments that share a lag. `"auto"` does so, and drops long
#'   lags, when there are many moments for the sample.
#' @param max_lag Leave out pairs of waves further apart than this.
#' @param subset An expression that chooses the rows to use.
#' @return A list of class `klic_fit`, with these fields among others:
#' * `table`, `coef`, `vcov` and `vcov_uncorrected`;
#' * `klic` and `j_stat`, with `df`, `klic_p` and `j_p`;
#' * `k`, `j` (nominal moments), `n_moments` (used), `mppp`, `lp`, `aic`, `bic` and `status`;
#' * `types`, `collapse`, `max_lag` and `waves`: what was assumed;
#' * `rows`, `fitted` and `residuals`, for the rows used;
#' * `influence`: each subject's tilting `weight` and `leverage`, the `extreme` ones first;
#' * `warnings`.
#' @seealso [klic_select()], [klic-methods], [klic-plots]
#' @examples
#' pbc <- klic_data("pbc")
#' fit <- klic_fit(hepato ~ log(bili) + albumin, pbc, id, visit, family = binomial)
#' summary(fit)
#' @export
klic_fit <- function(formula, data, id, time, types = NULL, family = "gaussian", offset = NULL,
                     estimator = "twostep", first_step = "gee", instruments = "covariate",
                     collapse = "auto", max_lag = NULL, subset = NULL) {
  done <- analyse("fit", environment(), parent.frame())
  as_result(complete_fit(done$result, done$input, done$input$formula, match.call()), "klic_fit")
}

#' Choose a model by penalized KLIC
#'
#' Fits every subset of a formula's terms by GMM, and ranks them by the Kullback-Leibler
#' information criterion plus a penalty. Smaller is better.
#'
#' With `k` coefficients, `j` nominal moments, `n` rows and `N` subjects, the penalties are
#' `c_mppp * k * j` for MPPP, `c_lp * k * j * log(n)` for LP, `-2 * df` for AIC and `-df * log(N)`
#' for BIC. The default constants suit 3 to 5 waves; with more, use `"auto"` or BIC.
#'
#' All candidates use the same rows. The winner's intervals ignore that it was selected: see
#' [klic_stability()] and [klic_average()].
#'
#' @inheritParams klic_fit
#' @param criterion `"lp"`, `"mppp"`, `"aic"` or `"bic"`.
#' @param c_mppp,c_lp The penalty constants, or `"auto"` to calibrate them to this panel.
#' @param moments `"shared"` scores every candidate on the full formula's moments. `"own"` scores
#'   each on its own, which favours the smallest model.
#' @param candidates A list of formulas to compare, named or not. The default is every non-empty
#'   subset of the terms in which each interaction has its main effects.
#' @param keep Terms that every candidate has, as a formula or as strings.
#' @param max_terms The most terms that a candidate has.
#' @param search `"exhaustive"`, or the heuristics `"forward"`, `"backward"` and `"stepwise"`.
#' @param top Return the best `top` alone. They are exact, and usually found much faster.
#' @param n_jobs The number of worker processes; -1 uses every core.
#' @param progress Whether to show a progress bar. By default it appears after two seconds.
#' @return A list of class `klic_selection`:
#' * `table`: the candidates, best first. One that failed stays, with its `status`;
#' * `terms`: which terms each row of `table` has;
#' * `best`: the winner, a [klic_fit()] on the moments that it was scored on;
#' * `choices`: each criterion's winner;
#' * `criterion`, `c_mppp`, `c_lp`, `n_candidates`, `n_skipped`, `exact` and `warnings`.
#' @seealso [klic_sensitivity()], [klic-methods], [klic-plots]
#' @examples
#' pbc <- klic_data("pbc")
#' sel <- klic_select(hepato ~ age + sex + log(bili) + albumin, pbc, id, visit, family = binomial)
#' sel
#' head(sel$table)
#' @export
klic_select <- function(formula, data, id, time, types = NULL, family = "gaussian", offset = NULL,
                        estimator = "twostep", first_step = "gee", instruments = "covariate",
                        collapse = "auto", max_lag = NULL, criterion = "lp", c_mppp = 0.1,
                        c_lp = 0.01, moments = "shared", candidates = NULL, keep = NULL,
                        max_terms = NULL, search = "exhaustive", top = NULL, n_jobs = 1,
                        progress = NULL, subset = NULL) {
  done <- analyse("select", environment(), parent.frame())
  result <- done$result
  call <- match.call()
  winner <- winning_formula(done$input, unlist(result$terms[1, ]))
  refit <- call[names(call) %in% c("", names(formals(klic_fit)))]
  refit[[1]] <- quote(klic::klic_fit)
  refit$formula <- winner
  result$best <- complete_fit(result$best, done$input, winner, refit)
  class(result$best) <- c("klic_fit", "klic_result")
  result$choices <- unlist(result$choices)
  as_result(c(result, list(formula = done$input$formula, call = call)), "klic_selection")
}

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
klic_types <- function(formula, data, id, time, family = "gaussian", offset = NULL,
                       collapse = "auto", max_lag = NULL, alpha = 0.05, subset = NULL) {
  result <- analyse("types", environment(), parent.frame())$result
  result$types <- unlist(result$types)
  as_result(result, "klic_type_tests")
}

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
