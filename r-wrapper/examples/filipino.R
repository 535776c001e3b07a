# The analysis of Filipino children's morbidity in Hasan et al., on your own copy of the data.
#
#   Rscript filipino.R children.csv
#
# The file has one row for each child and round. Its columns, named in any letter case, are:
#
#   child or childID
#   round or time      1 to 3
#   age, gender
#   bmi                or else weight (kg) and height (cm)
#   days_sick or sick  0 to 14, in two weeks; a sick of 0 or 1 gives the binary analysis alone
#
# Without a file the analysis runs on a simulated panel of the same shape.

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

# Other names, in lower case and without punctuation. The first that is present is used.
spellings <- list(
  child = c("child", "childid"), round = c("round", "time"), days_sick = c("dayssick", "sick")
)

find <- function(table, name) {
  for (spelling in if (name %in% names(spellings)) spellings[[name]] else name) {
    found <- names(table)[gsub("[^[:alnum:]]", "", tolower(names(table))) == spelling]
    if (length(found) > 1) {
      stop("Columns '", found[1], "' and '", found[2], "' clash. Remove one.", call. = FALSE)
    }
    if (length(found)) {
      return(found)
    }
  }
}

column <- function(table, name) {
  if (is.null(found <- find(table, name))) {
    stop("The file has no column '", name, "'. Rename or add it.", call. = FALSE)
  }
  table[[found]]
}

numbers <- function(table, name, low, high) {
  given <- column(table, name)
  values <- suppressWarnings(as.numeric(given))
  if (length(wrong <- given[!is.na(given) & (is.na(values) | values < low | values > high)])) {
    stop(
      "Column '", find(table, name), "' must hold numbers from ", low, " to ", high, ", not '",
      wrong[1], "'. Correct that, or leave the cell empty.",
      call. = FALSE
    )
  }
  values
}

file <- commandArgs(trailingOnly = TRUE)
origin <- if (length(file)) basename(file) else "SIMULATED DATA"
table <- if (length(file)) klic_read(file) else simulate()

children <- data.frame(sapply(c("child", "age", "gender"), column, table = table, simplify = FALSE))
children$bmi <- if (is.null(find(table, "bmi"))) {
  metres <- numbers(table, "height", 30, 220) / 100
  numbers(table, "weight", 1, 200) / metres^2
} else {
  column(table, "bmi")
}
children$round <- numbers(table, "round", 1, 3)
children$round2 <- as.numeric(children$round == 2)
children$round3 <- as.numeric(children$round == 3)
days <- numbers(table, "days_sick", 0, 14)
children$sick <- days > 0
if (any(days > 1, na.rm = TRUE)) {
  children$log_odds_days <- log((days + 0.5) / (14.5 - days))
}

types <- c(age = "I", gender = "I", bmi = "II", round2 = "I", round3 = "I")
families <- c(sick = "binomial", log_odds_days = "gaussian")
for (response in names(families)) {
  if (is.null(children[[response]])) {
    cat("\nThe file says only whether a child was sick, so days are not analysed.\n")
    next
  }
  selection <- klic_select(
    reformulate(names(types), response), children, "child", "round",
    types = types, family = families[[response]]
  )
  cat("\n=== ", origin, ": ", response, ", ranking ===\n", sep = "")
  print(selection)
  cat("\n=== ", origin, ": ", response, ", sensitivity ===\n", sep = "")
  print(klic_sensitivity(selection))
}
