# Lint every R file in the project.

folders <- c(".ci", "python", "r-wrapper", "shared-tests")
files <- list.files(folders, "\\.(R|Rmd)$", recursive = TRUE, full.names = TRUE)
# The copies that ./configure puts beside NAMESPACE, where lintr can tell methods from bad names.
files <- sub("^r-wrapper/R/", "R/", files)
# Measuring complexity takes most of lintr's time, and three branches cannot exceed the limit.
complexity <- lintr::cyclocomp_linter()
branching <- "\\b(if|for|while|repeat|return|break|next)\\b|&&|\\|\\|"
complexity_of_branching_code <- lintr::Linter(function(source_expression) {
  branches <- sum(unlist(gregexpr(branching, source_expression$content)) > 0, na.rm = TRUE)
  if (branches > 3) complexity(source_expression) else list()
})
# Scripts call each other's functions, which object_usage_linter cannot follow. For the package,
# R CMD check makes the same check.
linters <- lintr::linters_with_defaults(
  cyclocomp_linter = complexity_of_branching_code,
  line_length_linter = lintr::line_length_linter(100),
  # R's and broom's generics fix names such as se.fit and conf.int.
  object_name_linter = lintr::object_name_linter(c("snake_case", "dotted.case", "symbols")),
  object_usage_linter = NULL
)
found <- unlist(lapply(files, lintr::lint, linters = linters), recursive = FALSE)
for (lint in found) {
  cat(sprintf("%s:%d: %s\n", lint$filename, lint$line_number, lint$message))
}
cat("lintr:", length(found), "problems in", length(files), "files\n")
quit(status = as.integer(length(found) > 0))
