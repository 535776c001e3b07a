# The lean moments of docs/method.md, row by row, written without klic and for clarity.

# A glm family for counts known to be positive, with log(lambda) as the linear predictor.
truncated_poisson <- function() {
  mean_at <- function(eta) exp(eta) / (1 - exp(-exp(eta)))
  root <- function(mu) uniroot(function(eta) mean_at(eta) - mu, c(-20, 10), tol = 1e-14)$root
  predictor <- function(mu) vapply(mu, root, 0)
  slope <- function(eta) mean_at(eta) * (1 + exp(eta) - mean_at(eta))
  list(family = "ztpoisson", linkinv = mean_at, mu.eta = slope, predictor = predictor)
}

# The rows that are analysed, with the design, the weights and the independent units.
lean_rows <- function(formula, data, id, time, options) {
  data <- data[order(data[[id]], data[[time]]), ]
  data$.subject <- match(data[[id]], unique(data[[id]]))
  data$.wave <- match(data[[time]], sort(unique(data[[time]])))
  lag <- function(x, k = 1, fill = NA) {
    found <- x[match(paste(data$.subject, data$.wave - k), paste(data$.subject, data$.wave))]
    replace(found, is.na(found), fill)
  }
  environment(formula) <- environment()
  if (!is.null(options$offset)) {
    formula[[3]] <- call("+", formula[[3]], call("offset", as.name(options$offset)))
  }
  frame <- model.frame(formula, data, na.action = na.pass)
  y <- model.response(frame)
  trials <- if (is.matrix(y)) rowSums(y) else rep(1, nrow(data))
  y <- as.numeric(if (is.matrix(y)) y[, 1] else y) / trials
  weights <- if (is.null(options$weights)) rep(1, nrow(data)) else data[[options$weights]]
  used <- complete.cases(frame, weights) & weights > 0 & trials > 0
  staying <- if (!is.null(options$dropout)) staying_model(options$dropout, data, !is.na(y))
  subjects <- unique(data$.subject[if (is.null(staying)) used else !is.na(y)])
  unit <- data[[c(options$cluster, id)[1]]][match(subjects, data$.subject)]
  x <- model.matrix(attr(frame, "terms"), droplevels(frame[used, , drop = FALSE]))
  list(
    x = x, y = y[used], trials = trials[used], term = attr(x, "assign"),
    offset = if (is.null(model.offset(frame))) 0 * y[used] else model.offset(frame)[used],
    weights = (weights * if (is.null(staying)) 1 else staying$weights)[used],
    subject = match(data$.subject[used], subjects), position = data$.wave[used],
    wave = as.integer(factor(data$.wave[used])), unit = match(unit, unique(unit)),
    by_row = varies_within(weights[used], data$.subject[used]),
    scores = staying$scores[as.character(subjects), ], data = data[used, ],
    labels = labels(terms(formula)), factors = attr(terms(formula), "factors"),
    family = reference_family(options$family)
  )
}

# Each row's weight, and each subject's score in the logit of being seen again.
staying_model <- function(dropout, data, answered) {
  seen <- data[answered, ]
  seen$.stays <- seen$.wave < ave(seen$.wave, seen$.subject, FUN = max)
  risk <- seen$.wave < max(seen$.wave)
  formula <- as.formula(paste(".stays", gsub("\\bC\\(", "factor(", dropout)))
  fit <- glm(formula, binomial, seen[risk, ], control = list(epsilon = 1e-14))
  chance <- replace(rep(1, nrow(seen)), risk, fitted(fit))
  scores <- matrix(0, nrow(seen), length(coef(fit)))
  scores[risk, ] <- model.matrix(fit) * residuals(fit, "response")
  weights <- chance / ave(chance, seen$.subject, FUN = cumprod)
  weights <- replace(rep(NA, nrow(data)), answered, weights)
  list(weights = weights, scores = rowsum(scores, seen$.subject))
}

varies_within <- function(values, group) any(tapply(values, group, function(v) any(v != v[1])))

# The columns that a term reads, each with its lag.
term_reads <- function(expression, k = 0) {
  if (is.call(expression) && identical(expression[[1]], quote(lag))) {
    call <- match.call(function(x, k, fill) NULL, expression)
    return(term_reads(call$x, k + if (is.null(call$k)) 1 else call$k))
  }
  if (is.call(expression)) {
    return(do.call(c, lapply(as.list(expression)[-1], term_reads, k)))
  }
  if (is.name(expression)) structure(k, names = as.character(expression))
}

# For each column, its valid pairs (s down, t across), and the time-varying variables behind it.
# A lag's pairs depend on which columns are `free`.
lean_pairs <- function(rows, types, free = seq_along(rows$term)) {
  s <- outer(sort(unique(rows$position)), rep(1, max(rows$wave)))
  t <- t(s)
  reads <- lapply(rows$labels, function(label) term_reads(str2lang(label)))
  fitted <- unlist(reads[rows$term[free]])
  varying <- function(name) {
    values <- as.numeric(factor(rows$data[[name]]))
    varies_within(values, rows$subject) && varies_within(values, rows$wave)
  }
  pairs_of <- function(name, k) {
    type <- if (name %in% names(types)) types[[name]] else if (varying(name)) "III" else "I"
    unlagged <- any(fitted[names(fitted) == name] == 0)
    later <- s - k > t | (s - k == t & unlagged)
    earlier <- s - k < t | (s - k == t & unlagged)
    s == t | switch(type, I = TRUE, II = later, III = FALSE, IV = earlier)
  }
  lapply(c(list(NULL), reads)[rows$term + 1], function(own) {
    pairs <- Reduce(`&`, Map(pairs_of, names(own), own), s > 0)
    structure(pairs, varying = Filter(varying, names(own)))
  })
}

# The pooled GLM, by plain Fisher scoring from a constant mean.
lean_pilot <- function(rows, x) {
  family <- rows$family
  start <- c(family$linkfun, family$predictor)[[1]](mean(rows$y))
  beta <- qr.solve(x, start - rows$offset)
  for (step in 1:200) {
    eta <- drop(x %*% beta) + rows$offset
    slope <- family$mu.eta(eta)
    variance <- if (is.null(family$variance)) slope else family$variance(family$linkinv(eta))
    residual <- rows$y - family$linkinv(eta)
    weights <- rows$weights * rows$trials * slope^2 / variance
    beta <- beta + lm.wfit(x, residual / slope, weights)$coefficients / (1 + (step < 10))
  }
  least <- if (family$family == "quasibinomial") 1e-3 else 0
  list(
    beta = beta, residual = residual, slope = slope, score = slope * rows$trials / variance,
    sd = sqrt(pmax(variance, least) / rows$trials)
  )
}

working_correlation <- function(rows, pilot) {
  e <- matrix(NA, max(rows$subject), max(rows$wave))
  e[cbind(rows$subject, rows$wave)] <- pilot$residual / pilot$sd
  waves <- seq_len(ncol(e))
  by_lag <- vapply(waves - 1, function(lag) {
    mean(e[, waves[waves > lag]] * e[, waves[waves > lag] - lag], na.rm = TRUE)
  }, 0)
  parts <- eigen(toeplitz(replace(by_lag, is.nan(by_lag), 0) / by_lag[1]))
  parts$vectors %*% ((0.95 * pmax(parts$values, 0) + 0.05) * t(parts$vectors))
}

# The instrument of one column's extra moment, for each row.
extra_instrument <- function(rows, column, pairs, correlation, pilot) {
  p <- 0 * correlation
  for (s in seq_len(nrow(p))) {
    valid <- which(pairs[s, ])
    p[s, valid] <- solve(correlation[valid, valid])[valid == s, ]
  }
  diag(p) <- diag(p) - mean(diag(p))
  centred <- column - ave(column * rows$weights, rows$wave) / ave(rows$weights, rows$wave)
  z <- numeric(length(column))
  for (own in split(seq_along(column), rows$subject)) {
    later <- outer(seq_along(own), seq_along(own), pmax)
    z[own] <- centred[own] %*% (p[rows$wave[own], rows$wave[own]] * rows$weights[own][later])
  }
  z / pilot$sd
}

# The scores of `columns`, then an extra moment for each of `extras`, a list of column and pairs.
lean_moments <- function(rows, columns, extras) {
  x <- rows$x[, columns, drop = FALSE]
  pilot <- lean_pilot(rows, x)
  correlation <- working_correlation(rows, pilot)
  z <- cbind(x * rows$weights * pilot$score, vapply(extras, function(extra) {
    extra_instrument(rows, rows$x[, extra$column], extra$pairs, correlation, pilot)
  }, rows$y))
  c(frozen_moments(rows, x, z, pilot$beta), list(pilot = pilot, correlation = correlation))
}

# Each unit's moments for the fixed instruments z, less what dropout's weights explain `at` a beta.
frozen_moments <- function(rows, x, z, at) {
  by_subject <- function(beta) {
    terms <- z * (rows$y - rows$family$linkinv(drop(x %*% beta) + rows$offset))
    sums <- matrix(0, length(rows$unit), ncol(z))
    sums[unique(rows$subject), ] <- rowsum(terms, rows$subject, reorder = FALSE)
    sums
  }
  explained <- 0 * by_subject(at)
  if (!is.null(rows$scores)) {
    explained <- as.matrix(lm.fit(rows$scores, by_subject(at))$fitted.values)
  }
  list(
    x = x, z = z, at = at, explained = rowsum(explained, rows$unit),
    g = function(beta) rowsum(by_subject(beta) - explained, rows$unit)
  )
}

# The extra moments of `columns`, if one of the variables `among` enters them. Under weights
# that the user gives by row, no pair has a known weight.
lean_extras <- function(rows, columns, types, among = names(rows$data)) {
  pairs <- lean_pairs(rows, types)
  wanted <- Filter(function(c) {
    across <- sum(pairs[[c]]) > nrow(pairs[[c]])
    entered <- any(attr(pairs[[c]], "varying") %in% among)
    across && entered && varies_within(rows$x[, c], rows$subject) && !rows$by_row
  }, columns)
  lapply(wanted, function(c) list(column = c, pairs = pairs[[c]]))
}
