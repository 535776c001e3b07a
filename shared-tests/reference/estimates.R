# Estimates and statistics from the gmm package, on the moments of moments.R.

numerical_jacobian <- function(f, at, step) {
  do.call(cbind, lapply(seq_along(at), function(i) {
    nudge <- replace(0 * at, i, step[min(i, length(step))])
    (f(at + nudge) - f(at - nudge)) / (2 * nudge[i])
  }))
}

# Run gmm or gel on g(beta) %*% root. The parameters are rescaled so that optim sees a round bowl.
run_gmm <- function(g, root, start, scale, estimator) {
  mean_of <- function(beta) drop(colMeans(g(beta)) %*% root)
  axes <- solve(qr.R(qr(numerical_jacobian(mean_of, start, 1e-5 / scale), tol = 0)))
  moments <- function(theta, x) g(start + drop(axes %*% theta)) %*% root
  slopes <- function(theta, x) {
    numerical_jacobian(function(t) mean_of(start + drop(axes %*% t)), theta, 1e-5)
  }
  zero <- 0 * start
  common <- list(
    moments, moments(zero), unname(zero),
    method = "BFGS", control = list(reltol = 1e-16, maxit = 1000, ndeps = zero + 1e-5)
  )
  iid <- list(gradv = slopes, vcov = "iid", centeredVcov = FALSE)
  fit <- suppressWarnings(switch(estimator,
    twostep = do.call(gmm::gmm, c(
      common, list(gradv = slopes, weightsMatrix = diag(ncol(root)), vcov = "TrueFixed")
    )),
    iterated = do.call(gmm::gmm, c(common, iid, type = "iterative", crit = 1e-9, itermax = 500)),
    cue = do.call(gmm::gmm, c(common, iid, type = "cue")),
    et = do.call(gmm::gel, c(common, type = "ET", list(Lambdacontrol = list(rel.tol = 1e-14))))
  ))
  list(
    beta = unname(start + drop(axes %*% coef(fit))),
    vcov = axes %*% vcov(fit) %*% t(axes),
    j_stat = as.numeric(gmm::specTest(fit)$test[if (estimator == "et") 3 else 1, 1])
  )
}

reference_klic <- function(g) {
  g <- g %*% whitening(g)
  lambda <- suppressWarnings(
    gmm::getLamb(g, numeric(ncol(g)), type = "ET", control = list(rel.tol = 1e-14))$lambda
  )
  klic <- -2 * nrow(g) * log(mean(exp(g %*% lambda)))
  if (klic > 2 * nrow(g) * log(nrow(g))) Inf else klic
}

# The first step, and each subject's influence on it.
first_step <- function(panel, columns, g, kind, scale) {
  glm <- pooled_glm(panel, columns)
  if (kind == "gee") {
    x <- panel$long$x[, columns, drop = FALSE]
    scores <- rowsum(x * glm$weights * glm$residuals, panel$subject)
    influence <- scores %*% solve(crossprod(x * sqrt(glm$weights)) / nrow(scores))
    return(list(beta = unname(glm$coefficients), influence = influence))
  }
  at_glm <- g(glm$coefficients)
  root <- diag(ncol(at_glm)) / sqrt(mean(at_glm^2))
  beta <- run_gmm(g, root, glm$coefficients, scale, "twostep")$beta
  d <- numerical_jacobian(function(b) colMeans(g(b)), beta, 1e-5 / scale)
  list(beta = beta, influence = -g(beta) %*% d %*% solve(crossprod(d)))
}

# Fit the `free` columns on the moments of `columns`.
reference_fit <- function(panel, pairs, columns, free, options, corrected = TRUE) {
  g <- moment_function(
    panel, pairs, columns, options$instruments, options$collapse, options$max_lag
  )
  scale <- sqrt(colMeans(panel$long$x[, columns, drop = FALSE]^2))
  pilot <- first_step(panel, columns, g, options$first_step, scale)
  root <- whitening(g(pilot$beta))
  own <- columns %in% free
  restricted <- function(beta) g(replace(numeric(length(columns)), own, beta))
  start <- pooled_glm(panel, free)$coefficients
  fit <- run_gmm(restricted, root, start, scale[own], "twostep")
  # A second run starts close, where optim's stopping rule costs fewer digits.
  fit <- run_gmm(restricted, root, fit$beta, scale[own], options$estimator)
  result <- list(
    estimate = fit$beta, std_error = sqrt(diag(fit$vcov)), uncorrected = sqrt(diag(fit$vcov)),
    j_stat = fit$j_stat, klic = reference_klic(restricted(fit$beta) %*% root),
    n_moments = ncol(root)
  )
  if (corrected && options$estimator == "twostep") {
    # Windmeijer's correction, with the derivative taken by refitting at a nudged pilot.
    n <- nrow(panel$y)
    axes <- t(chol(crossprod(pilot$influence))) / n
    refit <- function(nudge) {
      nudged <- root %*% whitening(g(pilot$beta + drop(axes %*% nudge)) %*% root)
      run_gmm(restricted, nudged, fit$beta, scale[own], "twostep")$beta
    }
    result$derivative <- numerical_jacobian(refit, 0 * pilot$beta, 0.05) %*% solve(axes)
    d <- numerical_jacobian(function(b) colMeans(restricted(b)), fit$beta, 1e-5 / scale[own])
    d <- crossprod(root, d)
    second <- -g(pilot$beta) %*% root %*% d %*% solve(crossprod(d))
    result$std_error <- sqrt(colSums((second + pilot$influence %*% t(result$derivative))^2)) / n
  }
  result
}
