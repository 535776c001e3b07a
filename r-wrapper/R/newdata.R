# The design of new data. The sample's first row goes first, and fills the variables not `needed`.
encode_new <- function(encoder, needed, data) {
  data <- as_table(data)
  offsets <- term_variables(encoder$terms)[attr(encoder$terms, "offset")]
  needed <- intersect(c(needed, unlist(lapply(offsets, all.vars))), names(encoder$example))
  columns <- lapply(needed, function(name) {
    x <- bare_column(data[[require_column(name, "the formula", names(data))]], name)
    if (inherits(x, "difftime") && inherits(encoder$example[[name]], "difftime")) {
      units(x) <- units(encoder$example[[name]])
    }
    encode_column(x, name)
  })
  read <- call_core("read_new", list(columns = columns, schema = encoder$schema))
  complete <- Reduce(`&`, lapply(read, function(x) !is.na(x[[1]])), rep(TRUE, nrow(data)))
  values <- lapply(encoder$example, function(x) x[rep(1, 1 + sum(complete))])
  for (name in needed) {
    values[[name]] <- like_example(read[[name]], complete, encoder$example[[name]])
  }
  values <- new_table(values, seq_len(1 + sum(complete)))
  frame <- evaluate(stats::model.frame(encoder$terms, values, na.action = stats::na.pass))
  for (name in names(encoder$levels)) {
    found <- as.character(frame[[name]])
    levels <- encoder$levels[[name]]
    call_core("check_levels", list(column = encode_column(found, name), levels = as.list(levels)))
    frame[[name]] <- factor(found, levels)
  }
  x <- evaluate(stats::model.matrix(encoder$terms, frame, contrasts.arg = encoder$contrasts))
  list(x = x, offset = stats::model.offset(frame) %||% numeric(nrow(x)), complete = complete)
}

like_example <- function(read, complete, example) {
  if (is.factor(example)) {
    x <- example[rep(1, 1 + sum(complete))]
    x[-1] <- read$levels[read$codes[complete]]
    return(x)
  }
  x <- c(as.double(example), read$numbers[complete])
  if (is.logical(example)) as.logical(x) else `mostattributes<-`(x, attributes(unname(example)))
}
