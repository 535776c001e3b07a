# klic's set-up functions, with some of what they call replaced. `name::` calls look there first.
with_stand_ins <- function(...) {
  env <- list2env(list(...), parent = asNamespace("klic"))
  for (name in setdiff(ls(asNamespace("klic")), ls(env))) {
    if (is.function(f <- get(name, asNamespace("klic")))) {
      assign(name, `environment<-`(f, env), env)
    }
  }
  env$`::` <- function(package, name) {
    name <- as.character(substitute(name))
    env[[name]] %||% getExportedValue(as.character(substitute(package)), name)
  }
  env
}

test_that("packages are added to a running Python without naming any twice", {
  declared <- c("numpy", "Pandas[excel]>=2", "torch")
  sys <- reticulate::import("sys")
  spawn <- reticulate::import("multiprocessing.spawn", convert = FALSE)
  old <- list(sys$executable, spawn$get_executable())
  on.exit({
    reticulate::py_set_attr(sys, "executable", old[[1]])
    spawn$set_executable(old[[2]])
  })
  python <- "/old/python"
  klic <- with_stand_ins(
    unmet_requirements = function() "polars",
    py_config = function() list(python = python),
    # As in reticulate, one package that is named again voids the whole request.
    py_require = function(packages) {
      if (!missing(packages) && !any(grepl("^(numpy|pandas)", packages))) {
        declared <<- c(declared, packages)
        python <<- "/new/python"
      }
      list(packages = declared)
    }
  )
  klic$extend_environment()
  expect_identical(declared[-(1:3)], requirements()[!grepl("numpy|pandas", requirements())])
  expect_identical(sys$executable, "/new/python")
})

test_that("an environment that reticulate comes across is used only if it has the packages", {
  skip_on_os("windows")
  full <- reticulate::py_config()
  bare <- tempfile()
  restore <- prefer_library(runtime$library)
  system2(full$python, c("-m venv --without-pip", shQuote(bare)))
  restore()
  chosen <- function(found, managed = "", downloads = TRUE) {
    old <- Sys.getenv(c("RETICULATE_USE_MANAGED_VENV", "PYTHONPATH"), names = TRUE)
    on.exit(do.call(Sys.setenv, as.list(old)))
    Sys.setenv(RETICULATE_USE_MANAGED_VENV = managed)
    if (!identical(found, full$python)) Sys.unsetenv("PYTHONPATH")
    outcome <- NULL
    with_stand_ins(
      py_available = function() FALSE, interpreter_chosen = function() FALSE,
      has_py_require = function() TRUE, virtualenv_ready = function() FALSE,
      py_discover_config = function() if (!is.null(found)) replace(full, "python", found),
      py_config = function() {
        forced <- Sys.getenv("RETICULATE_USE_MANAGED_VENV") == "yes"
        stopifnot(downloads || !forced)
        outcome <<- if (forced) "managed" else "found"
      },
      own_virtualenv = function() "own", use_virtualenv = function(path, ...) outcome <<- path
    )$choose_python()
    expect_identical(Sys.getenv("RETICULATE_USE_MANAGED_VENV"), managed)
    outcome
  }
  bare <- file.path(bare, "bin/python")
  expect_identical(chosen(full$python), "found")
  expect_identical(chosen(bare), "managed")
  expect_identical(chosen(NULL), "managed")
  expect_identical(chosen(bare, managed = "no"), "own")
  expect_identical(chosen(bare, downloads = FALSE), "own")
})

test_that("the advice fits how Python was chosen", {
  advice <- function(ephemeral = FALSE, chosen = FALSE, pip = TRUE, uv = "", version = "3.12") {
    klic <- with_stand_ins(
      interpreter_chosen = function() chosen, py_module_available = function(name) pip,
      Sys.which = function(name) uv
    )
    config <- list(python = "py", version = version, ephemeral = ephemeral)
    tryCatch(klic$wrong_interpreter(config, "lacks polars"), klic_python_error = conditionMessage)
  }
  expect_match(advice(ephemeral = TRUE), "library\\(klic\\) before")
  expect_false(grepl("pip|RETICULATE_PYTHON", advice(ephemeral = TRUE)))
  expect_false(grepl("RETICULATE_PYTHON|ensurepip", advice()))
  expect_match(advice(chosen = TRUE), "without RETICULATE_PYTHON.*-m pip install")
  expect_match(advice(pip = FALSE), "-m ensurepip && .* -m pip install")
  expect_match(advice(pip = FALSE, uv = "/bin/uv"), "uv pip install --python")
  expect_false(grepl("pip", advice(version = "3.9")))
})
