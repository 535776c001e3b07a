# Run one script after another as Rscript would, for session.py. Each request is a line of JSON.

local({
  requests <- file("stdin", "r")
  attached <- search()
  while (length(line <- readLines(requests, 1))) {
    request <- jsonlite::fromJSON(line)
    given <- as.character(request$arguments)
    setwd(request$folder)
    assign("commandArgs", envir = globalenv(), function(trailingOnly = FALSE) { # nolint
      c(if (!trailingOnly) c(paste0("--file=", request$script), "--args"), given)
    })
    failure <- tryCatch(
      {
        source(request$script, print.eval = TRUE, encoding = "UTF-8")
        NULL
      },
      error = conditionMessage
    )
    grDevices::graphics.off()
    rm(list = ls(globalenv(), all.names = TRUE), envir = globalenv())
    for (name in setdiff(search(), attached)) detach(name, character.only = TRUE, force = TRUE)
    cat("\n", request$end, jsonlite::toJSON(as.character(failure)), "\n", sep = "")
    flush(stdout())
  }
})
