# What a formula's expressions do with each column.

term_variables <- function(terms) as.list(attr(terms, "variables"))[-1]

code_of <- function(expression) utf8(deparse1(expression, backtick = TRUE))

label_of <- function(expression) utf8(deparse1(expression, backtick = !is.name(expression)))

# The name of the function that is called, without its package. Otherwise "".
function_of <- function(expression) {
  if (is.call(expression)) sub(".*::", "", deparse1(expression[[1]])) else ""
}

is_lag <- function(expression) is.call(expression) && identical(expression[[1]], quote(lag))

# Every call within some expressions, themselves included.
calls_in <- function(expressions) {
  found <- list()
  while (length(expressions <- Filter(is.call, expressions))) {
    found <- c(found, expressions)
    expressions <- do.call(c, lapply(expressions, function(call) unname(as.list(call)[-1])))
  }
  found
}

# An expression in which `replacement` has been applied to each call of lag().
map_lags <- function(expression, replacement) {
  if (is_lag(expression)) {
    return(replacement(expression))
  }
  if (is.call(expression) && "lag" %in% all.names(expression)) {
    for (i in which(vapply(as.list(expression), is.call, NA))) {
      expression[[i]] <- map_lags(expression[[i]], replacement)
    }
  }
  expression
}

columns_of <- function(expression, columns) intersect(utf8(all.vars(expression)), columns)

shifted <- function(names, k) paste0(names, ifelse(k > 0, sprintf("[t-%d]", k), ""))

unshifted <- function(names) sub("\\[t-\\d+\\]$", "", names)

read_lag <- function(call, env, columns) {
  lag <- tryCatch(
    {
      given <- match.call(function(x, k, fill) NULL, call)
      list(x = given$x, k = eval(given$k %||% 1, env), fill = eval(given$fill, env))
    },
    error = function(error) NULL
  )
  lag$variables <- columns_of(lag[["x"]], columns)
  whole <- is.numeric(lag$k) && isTRUE(lag$k >= 1 & lag$k < 2^31 & lag$k %% 1 == 0)
  if (!whole || !length(lag$variables) || length(lag$fill) > 1) {
    abort(
      "argument", "Write a lag as `lag(x)`, `lag(x, 2)` or `lag(x, 2, fill = 0)`: a column, a ",
      "whole number of waves above zero, and one value for the rows that have no such wave."
    )
  }
  if (any(vapply(calls_in(list(lag[["x"]])), is_lag, NA))) {
    abort("argument", "One `lag()` cannot hold another. Write `lag(x, 2)` for two waves back.")
  }
  filled <- length(lag$fill) && !is.na(lag$fill)
  c(lag, list(code = code_of(call), filled = filled))
}

lags_in <- function(expressions, env, columns) {
  lapply(unique(Filter(is_lag, calls_in(expressions))), read_lag, env, columns)
}

# Each column that the expressions read, with how many waves back, and the `input` that holds it.
reads_of <- function(expressions, env, columns) {
  own <- lapply(expressions, function(e) columns_of(map_lags(e, function(call) 0), columns))
  name <- as.character(unlist(own))
  k <- integer(length(name))
  for (lag in lags_in(expressions, env, columns)) {
    name <- c(name, lag$variables)
    k <- c(k, rep(as.integer(lag$k), length(lag$variables)))
  }
  input <- as.character(shifted(name, k))
  lapply(list(name = name, k = k, input = input), `[`, !duplicated(input))
}

# The core's Uses.
uses_of <- function(expressions, env, columns) {
  plain <- lapply(expressions, map_lags, function(call) read_lag(call, env, columns)$x)
  names_in <- function(parts) utf8(vapply(Filter(is.name, parts), as.character, ""))
  calls <- calls_in(plain)
  makers <- c("factor", "as.factor", "ordered", "as.ordered", "C")
  made <- Filter(function(call) function_of(call) %in% makers && length(call) > 1, calls)
  factors <- names_in(lapply(made, `[[`, 2))
  texts <- lapply(Filter(reads_text, calls), function(call) names_in(as.list(call)[-1]))
  reads <- reads_of(expressions, env, columns)
  list(
    variables = as.list(reads$name[reads$k == 0]),
    as_factor = as.list(unname(c(factors, unlist(texts)))),
    inside = as.list(setdiff(reads$name, c(factors, names_in(plain)))),
    lags = lapply(lags_in(expressions, env, columns), function(lag) {
      list(
        code = lag$code, variables = as.list(lag$variables), k = as.integer(lag$k),
        filled = lag$filled
      )
    })
  )
}

# Whether a call takes its columns as text, even if they could be read as numbers.
reads_text <- function(call) {
  name <- function_of(call)
  if (name %in% c("==", "!=", "%in%")) {
    parts <- c(as.list(call), if (function_of(call[[3]]) == "c") as.list(call[[3]]))
    return(any(vapply(parts, is.character, NA)))
  }
  grepl(paste0(
    "^(nchar|nzchar|substr(ing)?|(starts|ends)With|grepl|g?sub|regexpr|to(upper|lower)|trimws|",
    "paste0?|as\\.character|as\\.Date|interaction|(str|stri|fct)_.*)$"
  ), name)
}

# An environment with only what the expressions need, as it is now. A result then neither carries
# the rest of its caller's workspace, nor changes when a setting does.
snapshot <- function(names, envs, seen = list()) {
  top <- topenv(envs[[1]])
  kept <- new.env(parent = if (isNamespace(top)) top else globalenv())
  for (name in unique(names)) {
    holder <- Find(function(env) exists(name, env), envs)
    while (!is.null(holder) && !exists(name, holder, inherits = FALSE)) {
      holder <- parent.env(holder)
    }
    if (!is.null(holder) && !is_package(holder)) {
      value <- tryCatch(get(name, holder), error = function(error) NULL)
      assign(name, self_contained(value, seen), kept)
    }
  }
  kept
}

is_package <- function(env) {
  isNamespace(env) || grepl("^(package:|imports:|base$)", environmentName(env))
}

self_contained <- function(value, seen) {
  if (typeof(value) != "closure" || isS4(value) || is_package(environment(value)) ||
    any(vapply(seen, identical, NA, value))) {
    return(value)
  }
  code <- c(list(body(value)), Filter(is.language, as.list(formals(value))))
  assigned <- Filter(function(call) function_of(call) %in% c("<-", "=", "for"), calls_in(code))
  # A name that is assigned is local, unless its new value is computed from an outer one.
  local <- lapply(assigned, function(call) setdiff(deparse1(call[[2]]), all.names(call[[3]])))
  free <- setdiff(unlist(lapply(code, all.names)), c(names(formals(value)), unlist(local), ""))
  env <- snapshot(free, list(environment(value)), c(seen, value))
  value <- utils::removeSource(value)
  environment(value) <- env
  value
}
