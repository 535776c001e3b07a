library(testthat)
library(klic)

test_check("klic")
