# Methods for other packages' generics. R registers them when, and if, those packages load.

# nolint start: object_name_linter, object_length_linter.

# The fitted rows. A column that is only lagged shows its lagged values.
fitted_columns <- function(fit) {
  frame <- fit$internal$frame
  for (input in names(frame)) {
    frame[[unshifted(input)]] <- frame[[unshifted(input)]] %||% frame[[input]]
  }
  frame
}

#' @exportS3Method emmeans::recover_data
recover_data.klic_fit <- function(object, data = NULL, ...) {
  fit <- winner(object)
  terms <- stats::delete.response(terms(fit))
  if (is.null(data)) {
    # As the fit read them: text that spells numbers is numeric.
    internal <- fit$internal
    encoder <- internal$encoder
    data <- fitted_columns(fit)
    numeric <- function(table) names(Filter(is.numeric, table))
    text <- setdiff(intersect(numeric(encoder$example), internal$variables), numeric(data))
    data[text] <- take_rows(read_new(encoder, internal$variables, data)$values[text], -1)
  }
  settings <- setdiff(all.vars(terms), names(data))
  call <- call("klic_fit", formula = fit$formula)
  found <- emmeans::recover_data(call, terms, NULL, data = data, params = settings)
  if (nrow(found) == length(fit[["weights"]])) {
    found[["(weights)"]] <- fit$weights
  }
  found
}

# A grid lacks the lags, and has dates as plain numbers. Their mean can fall between two days.
grid_design <- function(fit, grid) {
  example <- fit$internal$encoder$example
  fractions <- list()
  for (input in names(example)) {
    values <- grid[[unshifted(input)]]
    dated <- inherits(example[[input]], c("Date", "POSIXct"))
    if (dated && is.double(values)) {
      values <- as.double(values)
      if (inherits(example[[input]], "Date") && any(values %% 1 > 0)) {
        fractions[[input]] <- values %% 1
      }
      mostattributes(values) <- attributes(example[[input]])
    }
    grid[[input]] <- values
  }
  x <- model.matrix(fit, grid)
  Reduce(`+`, init = x, lapply(names(fractions), function(input) {
    fractions[[input]] * (model.matrix(fit, replace(grid, input, list(grid[[input]] + 1))) - x)
  }))
}

#' @exportS3Method emmeans::emm_basis
emm_basis.klic_fit <- function(object, trms, xlev, grid, vcov. = NULL, ...) {
  fit <- winner(object)
  family <- family(fit)
  misc <- emmeans::.std.link.labels(family, list())
  if (family$family == "ztpoisson") {
    misc$tran <- c(family[c("linkfun", "linkinv", "mu.eta")], name = family$link)
  }
  misc$initMesg <- if (was_selected(fit)) ignores_selection
  list(
    X = grid_design(fit, grid), bhat = unname(coef(fit)), nbasis = matrix(NA),
    V = if (is.function(vcov.)) vcov.(fit) else vcov. %||% vcov(fit),
    dffun = `environment<-`(function(k, dfargs) dfargs$df, baseenv()),
    dfargs = list(df = df.residual(fit)), misc = misc
  )
}

# multcomp takes 0 degrees of freedom for the normal.
#' @exportS3Method multcomp::modelparm
modelparm.klic_fit <- function(model, coef. = coef, vcov. = vcov, df = NULL, ...) {
  own <- df.residual(model)
  default <- utils::getS3method("modelparm", "default", envir = asNamespace("multcomp"))
  default(model, coef., vcov., df %||% if (is.finite(own)) own else 0, ...)
}

#' @exportS3Method insight::get_data
get_data.klic_fit <- function(x, ...) x$internal$frame

#' @exportS3Method insight::model_info
model_info.klic_fit <- function(x, ...) {
  # insight reads the family from an object of a class that it knows.
  y <- model.frame(x)[[1]]
  like <- list(family = family(x), terms = terms(x), model = model.frame(x), y = y, call = x$call)
  insight::model_info(structure(like, class = c("glm", "lm")), verbose = FALSE)
}

# The default method works only for the classes on insight's own list.
#' @exportS3Method parameters::model_parameters
model_parameters.klic_fit <- function(model, ci = 0.95, exponentiate = FALSE, ...) {
  refuse_meaningful(..., remedy = "It takes `ci` and `exponentiate`.")
  if (length(others <- intersect(...names(), c("keep", "drop", "bootstrap")))) {
    abort("argument", "This method cannot honour `", others[1], "`. Leave it out.")
  }
  fit <- winner(model)
  level <- ci %||% 0.95
  table <- tidy(fit, conf.int = TRUE, conf.level = level, exponentiate = exponentiate)
  df <- df.residual(fit)
  found <- data.frame(
    Parameter = table$term, Coefficient = table$estimate,
    SE = table$std.error * if (exponentiate) table$estimate else 1,
    CI = level, CI_low = table$conf.low, CI_high = table$conf.high,
    t = table$statistic, df_error = df, p = table$p.value
  )
  names(found)[7] <- if (is.finite(df)) "t" else "z"
  name <- "Coefficient"
  if (exponentiate) {
    name <- call_core("fits.ratios", list(coefficients = fit$internal$coefficients))$name
  }
  structure(
    found,
    ci = level, exponentiate = exponentiate, coefficient_name = name, model_class = class(fit),
    footer_text = if (was_selected(fit)) ignores_selection,
    class = c("parameters_model", "see_parameters_model", "data.frame")
  )
}

#' @exportS3Method marginaleffects::get_coef
get_coef.klic_fit <- function(model, ...) coef(model)

#' @exportS3Method marginaleffects::set_coef
set_coef.klic_fit <- function(model, coefs, ...) {
  model$coef[] <- model$table$estimate <- as.double(coefs)
  sent <- list(coefficients = model$internal$coefficients, estimates = bytes(as.double(coefs)))
  model$internal$coefficients <- call_core("fits.with_estimates", sent)
  model
}

#' @exportS3Method marginaleffects::get_vcov
get_vcov.klic_fit <- function(model, vcov = NULL, ...) {
  if (is.null(vcov) || isTRUE(vcov)) {
    return(model$vcov)
  }
  if (!is.matrix(vcov) && !isFALSE(vcov)) {
    abort("argument", "klic's covariance is already robust. Leave `vcov` out, or give a matrix.")
  }
  if (is.matrix(vcov)) vcov
}

#' @exportS3Method marginaleffects::get_predict
get_predict.klic_fit <- function(model, newdata = NULL, type = "response", ...) {
  estimate <- unname(predict(model, newdata, type %||% "response"))
  data.frame(rowid = newdata[["rowid"]] %||% seq_along(estimate), estimate = estimate)
}

# nolint end
