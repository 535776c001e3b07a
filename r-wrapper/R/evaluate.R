# Evaluating a formula's variables, and noticing those that depend on other rows.

evaluate <- function(code) {
  tryCatch(suppressWarnings(code), error = function(error) {
    if (inherits(error, "klic_error")) {
      stop(error)
    }
    abort(
      "argument", "The formula cannot be evaluated: ", conditionMessage(error),
      ". Correct the term, or add it to the data as a column."
    )
  })
}

# The columns behind a table of inputs, in which "x[t-1]" stands for x.
sources_of <- function(values) unique(c(names(values), unshifted(names(values))))

# An environment in which lag() reads the earlier waves' columns of `values`.
with_lag <- function(env, values) {
  force(env)
  lag <- function(...) {
    lag <- read_lag(sys.call(), env, sources_of(values))
    past <- structure(values[shifted(lag$variables, lag$k)], names = lag$variables)
    if (!lag$filled) {
      return(eval(lag$x, past, env))
    }
    present <- stats::complete.cases(past)
    fill_in(eval(lag$x, take_rows(past, which(present)), env), present, lag$fill)
  }
  list2env(list(lag = lag), parent = env)
}

fill_in <- function(value, present, fill) {
  if (NCOL(value) != 1) {
    stop("`fill` needs one column, so put the lag inside the transform")
  }
  if (is.character(value) || is.factor(value)) {
    value <- as.factor(value)
    fill <- as.character(fill)
    levels(value) <- union(levels(value), fill)
  } else if (is.character(fill)) {
    stop("`fill` must be a number where the lag is one")
  } else if (is.logical(value) && fill %in% 0:1) {
    fill <- as.logical(fill)
  } else {
    value <- as.double(value)
  }
  filled <- value[replace(cumsum(present), !present, NA)]
  filled[!present] <- fill
  filled
}

model_frame <- function(terms, values, ...) {
  env <- environment(terms)
  environment(terms) <- with_lag(env, values)
  frame <- evaluate(stats::model.frame(terms, values, na.action = stats::na.pass, ...))
  environment(attr(frame, "terms")) <- env
  frame
}

evaluate_on <- function(expression, values, env) {
  evaluate(eval(expression, values, with_lag(env, values)))
}

# Which of the variables are not certain, from their text alone, to read no other rows.
in_doubt <- function(terms) {
  safe <- c(
    "(", "+", "-", "*", "/", "^", "%%", "%/%", "<", ">", "<=", ">=", "==", "!=", "&", "|", "!", "I",
    "lag", "offset", "abs", "sqrt", "exp", "log", "log2", "log10", "log1p", "sin", "cos", "pmin",
    "pmax", "ifelse", "round", "floor", "ceiling"
  )
  safe <- setdiff(safe, setdiff(ls(environment(terms), sorted = FALSE), "lag"))
  doubt <- function(written, kept) {
    # At the top of a term, a basis keeps its knots and a factor its levels.
    remembered <- function_of(written) %in% c("poly", "bs", "ns", "scale") &&
      !identical(written, kept)
    top <- remembered || (function_of(kept) %in% c("factor", "as.factor") && length(kept) == 2)
    !all(vapply(calls_in(if (top) as.list(kept)[-1] else list(kept)), function_of, "") %in% safe)
  }
  which(as.logical(mapply(doubt, term_variables(terms), as.list(attr(terms, "predvars"))[-1])))
}

as_matrix <- function(value) {
  if (is.factor(value) || is.character(value)) {
    return(matrix(as.character(value)))
  }
  matrix(as.double(unclass(value)), NROW(value))
}

same_values <- function(found, expected) {
  if (!identical(dim(found), dim(expected)) || is.character(found) || is.character(expected)) {
    return(identical(found, expected))
  }
  finite <- expected[is.finite(expected)]
  noise <- 1e-12 * abs(expected) + if (length(finite)) 1e-9 * diff(range(finite)) else 0
  close <- found == expected | (abs(found - expected) <= noise & is.finite(expected))
  all(ifelse(is.na(close), is.na(found) & is.na(expected), close))
}

# Refuse a variable that changes when the subjects are listed in another order.
refuse_neighbours <- function(terms, frame, values, ids) {
  env <- environment(terms)
  for (i in in_doubt(terms)) {
    expression <- attr(terms, "predvars")[[i + 1]]
    inputs <- values[reads_of(list(expression), env, sources_of(values))$input]
    # Multiples of the golden ratio shuffle the subjects, and leave the user's seed alone.
    rows <- order((match(unclass(ids), unique(unclass(ids))) * 0.6180339887) %% 1)
    found <- as_matrix(evaluate_on(expression, take_rows(inputs, rows), env))
    if (!same_values(found, as_matrix(frame[[i]])[rows, , drop = FALSE])) {
      abort(
        "argument", "The term ", sQuote(names(frame)[i], FALSE), " reads neighbouring rows, so it ",
        "would cross from one subject to the next. Use `lag()`, or compute it in the data within ",
        "each subject."
      )
    }
    for (call in Filter(is_lag, calls_in(list(expression)))) {
      if (probed(call, inputs, env, alone = TRUE)) {
        abort(
          "argument", "What ", sQuote(code_of(call), FALSE), " lags depends on the other rows. ",
          "Compute it in the data, and lag that column."
        )
      }
    }
  }
}

# Whether an expression could mean something else in the `new` rows than in the `fitted`. Evaluated
# together, both must keep the values that they have apart. A fitted row among the new ones then has
# its fitted value, whatever the expression does.
moves <- function(expression, fitted, new, env) {
  both <- new_table(Map(join_columns, new, fitted), seq_len(nrow(new) + nrow(fitted)))
  on <- function(values) {
    tryCatch(as_matrix(evaluate_on(expression, values, env)), klic_error = function(error) NULL)
  }
  parts <- list(on(new), on(fitted), on(both))
  if (is.null(parts[[1]]) || is.null(parts[[3]])) {
    return(TRUE)
  }
  # One saved row may be too few to evaluate it on.
  known <- seq_len(nrow(new) + NROW(parts[[2]]))
  !same_values(parts[[3]][known, , drop = FALSE], rbind(parts[[1]], parts[[2]])) ||
    probed(expression, both, env, alone = FALSE)
}

join_columns <- function(first, second) {
  joined <- first[rep(1, length(first) + length(second))]
  joined[seq_along(first)] <- first
  joined[-seq_along(first)] <- second
  joined
}

# Whether a row at an extreme changes when it stands `alone`, or else beside the first.
probed <- function(expression, values, env, alone) {
  whole <- as_matrix(evaluate_on(expression, values, env))
  keys <- lapply(c(values, list(whole[, 1])), function(x) {
    if (is.character(x)) match(x, unique(x)) else as.double(unclass(x))
  })
  for (row in unique(unlist(lapply(keys, function(x) c(which.min(x), which.max(x)))))) {
    pair <- c(if (alone) row else 1, row)
    found <- tryCatch(
      as_matrix(evaluate_on(expression, take_rows(values, pair), env)),
      klic_error = function(error) NULL
    )
    if (!is.null(found) && !same_values(found, whole[pair, , drop = FALSE])) {
      return(TRUE)
    }
  }
  FALSE
}
