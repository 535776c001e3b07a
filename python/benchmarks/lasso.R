# Time cv.glmnet and klic on a table of id, time, y and covariates, and print the seconds as JSON.
#
#   Rscript lasso.R FILE ROWS

given <- commandArgs(trailingOnly = TRUE)
values <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), as.integer(given[2]))
colnames(values) <- c("id", "time", "y", paste0("x", seq_len(ncol(values) - 3)))
data <- as.data.frame(values)

lasso <- function() glmnet::cv.glmnet(values[, -(1:3)], data$y, foldid = data$id %% 10 + 1)
ours <- function() klic::klic_select(y ~ ., data, "id", "time", progress = FALSE)
seconds <- function(run) min(replicate(2, sum(system.time(run())[c("user.self", "sys.self")])))
found <- list(model = ours()$best$model, klic = seconds(ours), lasso = seconds(lasso))
cat(jsonlite::toJSON(found, auto_unbox = TRUE, digits = NA))
