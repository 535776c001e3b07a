# Run a case through the R package. shared-tests/cases.py does the same in Python.

read_case <- function(path) jsonlite::read_json(path, simplifyVector = TRUE)

case_data <- function(case, path) {
  if (case$data %in% c("wages", "pbc")) {
    return(klic::klic_data(case$data))
  }
  beside <- file.path(dirname(path), case$data)
  file <- if (file.exists(beside)) beside else case$data
  klic::klic_read(file)
}

package_case <- function(case, data) {
  formula <- if (is.list(case$formula)) case$formula$r else case$formula
  if (!is.null(case$arguments$dropout)) {
    case$arguments$dropout <- gsub("\\bC\\(", "factor(", case$arguments$dropout)
  }
  arguments <- c(list(formula, data, case$id, case$time), case$arguments)
  result <- suppressWarnings(do.call(getExportedValue("klic", case$call), arguments))
  columns <- c("k", "j", "n_moments", "klic", "mppp", "lp", "aic", "bic")
  if (case$call == "klic_fit") {
    fit <- result
    models <- list(unclass(fit)[columns])
    names(models) <- strrep("1", length(labels(stats::terms(fit$formula))))
  } else {
    fit <- result$best
    models <- lapply(seq_len(nrow(result$table)), function(i) as.list(result$table[i, columns]))
    names(models) <- do.call(paste0, unname(lapply(result$terms, as.integer)))
  }
  list(
    models = models, best = names(models)[1], estimate = fit$table$estimate,
    std_error = fit$table$std_error, uncorrected = unname(sqrt(diag(fit$vcov_uncorrected))),
    j_stat = fit$j_stat
  )
}
