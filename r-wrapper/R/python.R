# Finding, preparing and starting Python.

python_root <- function() system.file("python", package = "klic", mustWork = TRUE)

requirements <- function() readLines(file.path(python_root(), "requirements.txt"))

has_py_require <- function() "py_require" %in% getNamespaceExports("reticulate")

# No Python version is asked for: reticulate's default is recent enough, and has wheels.
declare_requirements <- function() getExportedValue("reticulate", "py_require")(requirements())

core <- function() {
  if (is.null(runtime$bridge)) {
    runtime$bridge <- start_python()
  }
  runtime$bridge
}

choose_python <- function() {
  if (reticulate::py_available() || interpreter_chosen()) {
    return()
  }
  # py_require() downloads its Python, which a firewall can stop even where pip works.
  if (!has_py_require() || virtualenv_ready() || fails(reticulate::py_config())) {
    reticulate::use_virtualenv(own_virtualenv(), required = TRUE)
  }
}

fails <- function(code) inherits(try(code, silent = TRUE), "try-error")

start_python <- function() {
  choose_python()
  config <- tryCatch(reticulate::py_config(), error = function(error) {
    abort(
      "python", "Python could not be started: ", conditionMessage(error), "\n",
      "Unset RETICULATE_PYTHON so that klic can set Python up, or point it at Python 3.10 or ",
      "later. Then restart R."
    )
  })
  unmet <- unmet_requirements()
  if (length(unmet) && has_py_require() && isTRUE(config$ephemeral)) {
    fails(declare_requirements())
    unmet <- unmet_requirements()
  }
  if (numeric_version(config$version) < "3.10") {
    wrong_interpreter(config, paste("is version", config$version), "Choose 3.10 or later")
  }
  install <- paste(
    "Install what klic needs with\n ", shQuote(config$python), "-m pip install",
    paste(shQuote(requirements()), collapse = " ")
  )
  if (length(unmet)) {
    wrong_interpreter(config, paste("lacks", toString(unmet)), install)
  }
  runtime$library <- dirname(config$libpython %||% NA_character_)
  # It stays on the path, because joblib's workers import the core too.
  reticulate::import("sys", convert = FALSE)$path$insert(0L, python_root())
  tryCatch(reticulate::import("klic.bridge", convert = FALSE), error = function(error) {
    cause <- sub("\n.*", "", conditionMessage(error))
    wrong_interpreter(config, paste0("cannot load klic (", cause, ")"), install)
  })
}

interpreter_chosen <- function() {
  # reticulate has no public way to ask about use_python().
  required <- get0(".globals", asNamespace("reticulate"))$required_python_version
  any(nzchar(Sys.getenv(c("RETICULATE_PYTHON", "RETICULATE_PYTHON_ENV")))) || !is.null(required)
}

unmet_requirements <- function() {
  metadata <- tryCatch(reticulate::import("importlib.metadata"), error = function(error) NULL)
  Filter(function(requirement) {
    parts <- strsplit(requirement, ">=", fixed = TRUE)[[1]]
    found <- tryCatch(metadata$version(parts[1]), error = function(error) "0")
    utils::compareVersion(regmatches(found, regexpr("^\\d+(\\.\\d+)*", found)), parts[2]) < 0
  }, requirements())
}

wrong_interpreter <- function(config, problem, remedy) {
  abort(
    "python", "The Python at ", config$python, " ", problem, ". ", remedy, "\n",
    "Or restart R without RETICULATE_PYTHON or use_python(), and klic will set up its own."
  )
}

# R puts the system's libraries first on LD_LIBRARY_PATH. A Python that it starts, such as a joblib
# worker, would then load the system's libpython in place of its own. Returns the undoing.
prefer_library <- function(directory) {
  old <- Sys.getenv("LD_LIBRARY_PATH")
  set <- function(path) {
    Sys.setenv(LD_LIBRARY_PATH = path)
    if (reticulate::py_available()) {
      reticulate::import("os", convert = FALSE)$environ$update(list(LD_LIBRARY_PATH = path))
    }
  }
  if (!nzchar(old) || is.na(directory)) {
    return(function() NULL)
  }
  set(paste(directory, old, sep = ":"))
  function() set(old)
}

# R can exit without finalising Python. joblib's workers would then linger, holding R's output open.
stop_workers_on_exit <- function() {
  if (is.null(runtime$workers)) {
    runtime$workers <- TRUE
    reg.finalizer(runtime, onexit = TRUE, function(runtime) {
      if (reticulate::py_available()) try(call_core("shut_down", NULL), silent = TRUE)
    })
  }
}
