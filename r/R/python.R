# Finds or sets up Python, and calls it. Its errors, warnings, progress and interrupts become R's.

session <- new.env(parent = emptyenv())
virtualenv_name <- "r-distsens"

.onLoad <- function(libname, pkgname) {
  options(marginaleffects_model_classes = union(getOption("marginaleffects_model_classes"), "distsens"))
}

install_python <- function(envname = "r-distsens", python = NULL) {
  source <- system.file("python", package = "distsens")
  if (!dir.exists(file.path(source, "distsens"))) {
    fail(
      "This copy of the R package lacks the Python code, because git made no symbolic links. ",
      "Run pip install on the clone, and set RETICULATE_PYTHON to that Python."
    )
  }
  if (!reticulate::virtualenv_exists(envname)) {
    python <- python %||% recent_python()
    with_libraries_of(python, reticulate::virtualenv_create(envname, python = python, packages = FALSE))
  }
  python <- reticulate::virtualenv_python(envname)
  if (with_libraries_of(python, system2(python, c("-m", "pip", "install", "--quiet", shQuote(source)))) != 0) {
    fail("pip could not install distsens into ", python, ". Mend what it reports, and run install_python().")
  }
  writeLines(build_stamp(), stamp_file(envname))
  invisible(python)
}

# R puts the system's libraries first, where a Python could find the libpython of another.
with_libraries_of <- function(python, code) {
  searched <- Sys.getenv("LD_LIBRARY_PATH")
  if (nzchar(searched)) {
    on.exit(Sys.setenv(LD_LIBRARY_PATH = searched))
    prefix <- system2(python, c("-c", shQuote("import sys; print(sys.base_prefix)")), stdout = TRUE)
    Sys.setenv(LD_LIBRARY_PATH = paste0(prefix, "/lib:", searched))
  }
  code
}

recent_python <- function() {
  is_recent <- function(python) {
    nzchar(python) && system2(python, c("-c", shQuote("import sys; sys.exit(sys.version_info < (3, 11))"))) == 0
  }
  python <- Find(is_recent, Sys.which(c("python3", "python", paste0("python3.", 14:11))))
  python %||% fail(
    "distsens needs Python 3.11 or later, and none is on the PATH. ",
    "Run install_python(python = reticulate::install_python())."
  )
}

# The environment is brought up to date whenever the R package has been installed again.
build_stamp <- function() utils::packageDescription("distsens")$Built %||% "not installed"

stamp_file <- function(envname) file.path(dirname(reticulate::virtualenv_python(envname)), "distsens.built")

has_chosen_python <- function() {
  reticulate::py_available() ||
    any(nzchar(Sys.getenv(c("RETICULATE_PYTHON", "RETICULATE_PYTHON_ENV", "VIRTUAL_ENV")))) ||
    !is.null(asNamespace("reticulate")$.globals$required_python_version) # by use_python() and its kin
}

use_our_virtualenv <- function() {
  is_current <- reticulate::virtualenv_exists(virtualenv_name) &&
    file.exists(stamp_file(virtualenv_name)) &&
    identical(readLines(stamp_file(virtualenv_name)), build_stamp())
  if (!is_current) {
    message("Setting up Python for distsens in the virtual environment ", virtualenv_name, ". This is done once.")
    install_python(virtualenv_name)
  }
  reticulate::use_virtualenv(virtualenv_name, required = TRUE)
}

python_module <- function() {
  if (is.null(session$module)) {
    if (!has_chosen_python()) use_our_virtualenv()
    session$module <- tryCatch(reticulate::import("distsens.api.for_r"), error = function(error) {
      fail(
        "The Python that reticulate uses cannot load distsens: ", conditionMessage(error),
        "\nInstall it there with: pip install ", shQuote(system.file("python", package = "distsens")),
        "\nOr unset RETICULATE_PYTHON and restart R, and distsens sets up a Python of its own."
      )
    })
    session$module$prefer_own_libraries()
  }
  session$module
}

# Calls a public Python function, or a helper in distsens/api/for_r.py. `tell` is given each of its warnings.
python <- function(.name, ..., .verbose = FALSE, .tell = warn) {
  arguments <- Filter(Negate(is.null), list(...))
  is_named <- nzchar(names(arguments) %||% character(length(arguments)))
  arguments <- lapply(arguments, to_python)
  progress <- if (.verbose) progress_line()
  if (.verbose) on.exit(progress())
  reply <- python_module()$call(.name, unname(arguments[!is_named]), arguments[is_named], progress)
  for (text in unique(unlist(reply$warnings))) .tell(in_r_words(text))
  if (isTRUE(reply$interrupted)) interrupt()
  if (!is.null(reply$error)) fail(in_r_words(reply$error), kind = reply$kind)
  from_python(reply$value)
}

in_r_words <- function(text) {
  text <- gsub("--[a-z]+ \\((\\w+=\\w+)( in Python)?\\)", "\\1", text)
  text <- gsub("distsens\\.(\\w+)", "\\1()", text)
  gsub("=(True|False)\\b", " = \\U\\1", text, perl = TRUE)
}

fail <- function(..., kind = "input") {
  stop(errorCondition(paste0(...), class = c(paste0("distsens_", kind, "_error"), "distsens_error")))
}

warn <- function(...) warning(warningCondition(paste0(...), class = "distsens_warning"))

interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}

# A function that redraws one line, and clears it when it is called with no stage.
progress_line <- function() {
  shown <- ""
  function(stage = NULL, done = 0, total = 0) {
    line <- if (is.null(stage)) "" else if (total > 0) sprintf("%s: %.0f%%", stage, 100 * done / total) else stage
    if (line != shown) message("\r", strrep(" ", nchar(shown)), "\r", line, appendLF = FALSE)
    shown <<- line
    NULL
  }
}

# The Python result of a fit. One that was read from a file has lost it, and opens its archive.
result_of <- function(fit) {
  if (!inherits(fit, "distsens")) fail("Give a fit that distsens() made, and not ", class(fit)[1], ".")
  python_module()
  if (is.null(fit$cache$result) || reticulate::py_is_null_xptr(fit$cache$result)) {
    fit$cache$result <- python("unpacked", fit$archive)
  }
  fit$cache$result
}

`%||%` <- function(value, otherwise) if (is.null(value)) otherwise else value
