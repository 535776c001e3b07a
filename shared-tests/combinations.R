# Run a call on each CSV file, and print what test_combinations.py checks as JSON.
#
#   Rscript combinations.R CALL FILE...     CALL reads `data`; the first file is also predicted

library(klic)
arguments <- commandArgs(trailingOnly = TRUE)
results <- lapply(arguments[-1], function(file) {
  data <- read.csv(file, na.strings = "")
  data$s <- as.logical(data$s)
  result <- suppressWarnings(eval(str2lang(arguments[1])), classes = "klic_warning")
  searched <- inherits(result, "klic_selection")
  fit <- if (searched) result$best else result
  predicted <- if (file == arguments[2]) unname(predict(fit, data[data$needed == 1, ]))
  list(
    has = if (searched) unname(unlist(result$terms[1, ])), rows = fit$rows - 1,
    estimate = fit$table$estimate, std_error = fit$table$std_error, df = fit$table$df,
    uncorrected = unname(fit$vcov_uncorrected), klic = fit$klic, fitted = unname(fitted(fit)),
    weights = unname(fit$weights),
    # The expected level, from the chance of each.
    predicted = if (is.matrix(predicted)) rowSums(predicted * col(predicted)) else predicted
  )
})
cat(jsonlite::toJSON(results, digits = I(15), na = "null", null = "null"))
