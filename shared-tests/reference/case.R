# A whole case by the gmm package, in the form of cases/run.R.

defaults <- list(
  family = "gaussian", estimator = "twostep", first_step = "gee", instruments = "covariate",
  collapse = "auto", max_lag = Inf, criterion = "lp", c_mppp = 0.1, c_lp = 0.01, moments = "shared"
)

# Each model is a string of 0s and 1s, one for each term.
all_models <- function(panel) {
  has <- panel$factors > 0
  inside <- crossprod(has) == colSums(has)
  subsets <- as.matrix(expand.grid(rep(list(0:1), length(panel$labels))))[-1, , drop = FALSE]
  allowed <- apply(subsets, 1, function(m) all(m[rowSums(inside[, m == 1, drop = FALSE]) > 0] == 1))
  apply(subsets[allowed, , drop = FALSE], 1, paste, collapse = "")
}

reference_case <- function(case, data, models = NULL, corrected = TRUE) {
  options <- modifyList(defaults, as.list(case$arguments))
  formula <- as.formula(if (is.list(case$formula)) case$formula$r else case$formula)
  panel <- reference_panel(formula, data, case$id, case$time, options$family, options$offset)
  pairs <- valid_pairs(panel, options$types)
  if (identical(options$collapse, "auto")) {
    plan <- automatic_plan(panel, pairs, options$instruments, options$max_lag)
    options <- modifyList(options, plan)
  }
  if (is.null(models)) {
    models <- if (case$call == "klic_fit") strrep("1", length(panel$labels)) else all_models(panel)
  }
  fit <- function(model, corrected) {
    free <- which(panel$term %in% c(0, which(strsplit(model, "")[[1]] == "1")))
    columns <- if (options$moments == "own") free else seq_along(panel$term)
    found <- reference_fit(panel, pairs, columns, free, options, corrected)
    c(found, k = length(free), j = sum(unlist(pairs[free])))
  }
  scores <- lapply(structure(models, names = models), function(model) {
    found <- fit(model, FALSE)
    df <- found$n_moments - found$k
    c(found[c("k", "j", "n_moments", "klic")], list(
      mppp = found$klic + options$c_mppp * found$k * found$j,
      lp = found$klic + options$c_lp * found$k * found$j * log(length(panel$subject)),
      aic = found$klic - 2 * df,
      bic = found$klic - df * log(nrow(panel$y))
    ))
  })
  best <- models[which.min(vapply(scores, `[[`, 0, options$criterion))]
  c(list(models = scores, best = best), fit(best, corrected))
}
