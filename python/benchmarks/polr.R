# Time a loop over MASS::polr, and print the seconds and the first model's estimates as JSON.
#
#   Rscript polr.R DATA.csv MODEL...

given <- commandArgs(trailingOnly = TRUE)
data <- transform(read.csv(given[1]), y = ordered(y))
fit <- function(model) MASS::polr(reformulate(model, "y"), data)
first <- fit(given[2])
seconds <- sum(system.time(for (model in given[-1]) AIC(fit(model)))[c("user.self", "sys.self")])
found <- list(seconds = seconds, first = unname(c(first$zeta, coef(first))))
cat(jsonlite::toJSON(found, auto_unbox = TRUE, digits = NA))
