#' Read a table from a CSV file or other delimited text
#'
#' The compression, encoding, separator and decimal mark are found from the file. Titles and
#' comments above the header, blank rows and spaces around values are left out. Empty cells and `NA`
#' are missing. Dates, zero-padded codes and ids of over 15 digits stay text, and names stay as they
#' are written. A file with two readings is refused.
#'
#' @param path The file's path.
#' @param encoding Such as `"cp1251"`, for a file that is neither in Unicode nor Western European.
#' @param decimal `"."` or `","`, for a file that does not show what 1,234 means.
#' @return A data frame.
#' @examples
#' file <- tempfile(fileext = ".csv")
#' writeLines(c("Clinic visits", "", "id;visit;weight", "007;1;61,5", "007;2;62"), file)
#' klic_read(file)
#' @export
klic_read <- function(path, encoding = NULL, decimal = NULL) {
  if (!is_string(path)) {
    abort("argument", "`path` must be the path of one file, as a string.")
  }
  path <- path.expand(as.character(path))
  read <- call_core("files.read", lapply(mget(c("path", "encoding", "decimal")), plain))
  columns <- lapply(as_result(read, NULL)$columns, function(x) {
    if (is.character(x)) replace(x, !nzchar(x), NA) else x
  })
  new_table(columns, .set_row_names(length(columns[[1]])))
}
