# Time a peer on a panel and its candidates, and print the seconds and the scores as JSON.
#
#   Rscript peers.R JOB.json

job <- jsonlite::read_json(commandArgs(trailingOnly = TRUE), simplifyVector = TRUE)
values <- matrix(readBin(job$data, "double", file.size(job$data) / 8), ncol = length(job$columns))
data <- structure(as.data.frame(values), names = job$columns)
family <- get(job$family)()
models <- strsplit(job$models, " + ", fixed = TRUE)

# The moments and their gradient, for instruments that come with the data as z1, z2, ...
lean_moments <- function() {
  z <- as.matrix(data[startsWith(names(data), "z")])
  n <- max(data$id)
  list(
    moments = function(beta, x) {
      products <- z * (data$y - family$linkinv(drop(x %*% beta)))
      colSums(array(products, c(nrow(z) / n, n, ncol(z))))
    },
    gradient = function(beta, x) -crossprod(z, x * family$mu.eta(drop(x %*% beta))) / n
  )
}

wave_moments <- function(x) {
  n <- max(data$id)
  waves <- max(data$time)
  wide <- function(v) matrix(v, n, waves, byrow = TRUE)
  s <- row(diag(waves))
  pairs <- list(I = s > 0, II = s >= col(s), III = s == col(s))[c("III", unlist(job$types))]
  at <- lapply(pairs, which, arr.ind = TRUE)
  z <- do.call(cbind, lapply(seq_along(at), function(c) {
    scale(wide(x[, c]), center = c > 1, scale = FALSE)[, at[[c]][, 1]]
  }))
  t <- unlist(lapply(at, function(pair) pair[, 2]))
  by_wave <- lapply(seq_len(waves), function(w) z[, t == w, drop = FALSE])
  rows <- split(seq_len(nrow(x)), data$time)
  moments <- function(beta, x) z * wide(data$y - family$linkinv(drop(x %*% beta)))[, t]
  gradient <- function(beta, x) {
    slopes <- x * family$mu.eta(drop(x %*% beta))
    out <- matrix(0, length(t), length(beta))
    for (w in seq_len(waves)) {
      out[t == w, ] <- -crossprod(by_wave[[w]], slopes[rows[[w]], , drop = FALSE]) / n
    }
    out
  }
  list(moments = moments, gradient = gradient)
}

# gmm used well: vectorised moments, an analytic gradient, W once, BFGS from the GLM, getLamb.
with_gmm <- function() {
  x <- cbind(1, as.matrix(data[names(job$types)]))
  n <- max(data$id)
  set <- if ("z1" %in% names(data)) lean_moments() else wave_moments(x)
  moments <- set$moments
  gradient <- set$gradient
  start <- function(x) unname(glm.fit(x, data$y, family = family)$coefficients)
  weights <- solve(crossprod(moments(start(x), x)) / n)
  vapply(models, function(model) {
    own <- x[, c(1, 1 + match(model, names(job$types)))]
    fit <- gmm::gmm(
      moments, own, start(own),
      gradv = gradient, weightsMatrix = weights, vcov = "TrueFixed", method = "BFGS"
    )
    lambda <- gmm::getLamb(fit$gt, numeric(ncol(weights)), type = "ET")$lambda
    -2 * n * log(mean(exp(fit$gt %*% lambda)))
  }, 0)
}

with_geepack <- function() {
  vapply(models, function(model) {
    call <- bquote(geepack::geeglm(.(reformulate(model, "y")), family, data, id = id))
    geepack::QIC(eval(call, globalenv()))[["QIC"]]
  }, 0)
}

with_klic <- function() {
  table <- klic::klic_select(
    y ~ ., data, "id", "time",
    types = unlist(job$types), family = family, estimator = "twostep", collapse = FALSE,
    progress = FALSE
  )$table
  table$klic[match(job$models, table$model)]
}

run <- function() suppressWarnings(get(paste0("with_", job$peer))())
scores <- run()
seconds <- min(replicate(job$repeats, sum(system.time(run())[c("user.self", "sys.self")])))
cat(jsonlite::toJSON(list(seconds = seconds, scores = I(scores)), auto_unbox = TRUE, digits = NA))
