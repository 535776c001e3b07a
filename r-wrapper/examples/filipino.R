# The analysis of Filipino children's morbidity in Hasan et al., on your own copy of the data.
#
#   Rscript filipino.R children.csv
#
# The file has one row for each child and round, and the columns child, round (1 to 3), age,
# gender, weight (kg), height (cm) and days_sick (0 to 14, in two weeks). A column bmi can stand in
# for weight and height. Without a file the analysis runs on a simulated panel of the same shape.

library(klic)

# Invented children. Illness falls with age and BMI; the numbers estimate nothing.
simulate <- function(n = 370) {
  set.seed(1)
  panel <- klic_simulate(n, 3, design = "known", types = "II", beta = c(0, -0.12))
  age <- rep(runif(n, 1, 9.3), each = 3) + (panel$time - 1) / 3
  data.frame(
    child = panel$id, round = panel$time, age, gender = rep(rbinom(n, 1, 0.5), each = 3),
    bmi = 15 + 1.3 * panel$x1, days_sick = pmin(pmax(ceiling(4 * (panel$y - 0.12 * age)), 0), 14)
  )
}

checked <- function(children, name, low, high) {
  values <- children[[name]]
  if (!is.numeric(values) || any(values < low | values > high, na.rm = TRUE)) {
    stop("The file needs a column '", name, "' of numbers from ", low, " to ", high, call. = FALSE)
  }
  values
}

file <- commandArgs(trailingOnly = TRUE)
origin <- if (length(file)) basename(file) else "SIMULATED DATA"
children <- if (length(file)) read.csv(file) else simulate()

if (is.null(children[["bmi"]])) {
  metres <- checked(children, "height", 30, 220) / 100
  children$bmi <- checked(children, "weight", 1, 200) / metres^2
}
days <- checked(children, "days_sick", 0, 14)
children$sick <- days > 0
children$log_odds_days <- log((days + 0.5) / (14.5 - days))
children$round2 <- as.numeric(checked(children, "round", 1, 3) == 2)
children$round3 <- as.numeric(children$round == 3)

types <- c(age = "I", gender = "I", bmi = "II", round2 = "I", round3 = "I")
families <- c(sick = "binomial", log_odds_days = "gaussian")
for (response in names(families)) {
  selection <- klic_select(
    reformulate(names(types), response), children, "child", "round",
    types = types, family = families[[response]]
  )
  cat("\n=== ", origin, ": ", response, ", ranking ===\n", sep = "")
  print(selection)
  cat("\n=== ", origin, ": ", response, ", sensitivity ===\n", sep = "")
  print(klic_sensitivity(selection))
}
