pupils <- local({
  set.seed(1)
  rows <- 240
  data <- data.frame(
    school = factor(rep(sprintf("%02d", 1:20), each = 12)),
    class = rep(c("a", "b"), length.out = rows),
    x = runif(rows, 1, 5),
    z = rnorm(rows),
    region = factor(sample(c("south", "North", "east"), rows, TRUE), c("south", "North", "east", "unused")),
    dose = ordered(sample(c("low", "mid", "high"), rows, TRUE), c("low", "mid", "high")),
    flag = runif(rows) > 0.5,
    day = as.Date("2020-01-01") + sample(0:3, rows, TRUE),
    n = sample(5:20, rows, TRUE)
  )
  effect <- rnorm(20)[data$school]
  data$y <- 2 + 3 * log(data$x) + (data$region == "east") + effect + rnorm(20)[data$school] * data$z + rnorm(rows)
  data$passed <- rbinom(rows, data$n, plogis(0.5 * data$z + 0.5 * data$flag + 0.7 * effect))
  data
})

without_doubts_on_priors <- function(code) {
  withCallingHandlers(code, distsens_warning = function(warning) {
    if (grepl("prior", conditionMessage(warning)) && !grepl("verdict is", conditionMessage(warning))) {
      invokeRestart("muffleWarning")
    }
  })
}

once <- function(make) {
  made <- NULL
  function() made <<- if (is.null(made)) make() else made
}

gaussian_fit <- once(function() {
  distsens(y ~ log(x) + region + dose + (z | school), pupils, workers = 0) |> without_doubts_on_priors()
})

binomial_fit <- once(function() {
  distsens(passed / n ~ z + flag + (1 | school), pupils, binomial(), weights = n, workers = 0)
})

# What Python is given, without a fit.
translated <- function(formula, data = pupils, family = gaussian(), ..., subset = NULL, weights = NULL,
                       offset = NULL, contrasts = NULL) {
  model_for_python(
    without_dot(formula, data), data, family_text(family), list(...), subset, weights, offset, na.omit, contrasts
  )
}

# The arrays that Python builds from that, with R's names on the columns.
python_design <- function(model) {
  code <- c(
    "from distsens.api import for_r",
    "def arrays(table, model):",
    "    design = for_r.build_design(for_r.from_r(table), for_r.read_job({'model': model}).model)",
    "    matrices = [design.fixed, *(grouping.varying for grouping in design.groupings)]",
    "    named = [{'values': matrix.values, 'names': matrix.terms} for matrix in matrices]",
    "    rows = {name: getattr(design, name) for name in ('response', 'trials', 'offset', 'weights')}",
    "    return for_r.to_r(rows | {'matrices': named})"
  )
  python_module()
  reticulate::py_run_string(paste(code, collapse = "\n"))
  design <- from_python(reticulate::py$arrays(to_python(model$table), model$options))
  design$matrices <- lapply(design$matrices, function(matrix) {
    names <- dictionary_of(unlist(matrix$names), model$parts, model$terms)$r
    structure(matrix$values, dimnames = list(NULL, names))
  })
  design
}

expect_columns <- function(actual, expected) {
  testthat::expect_setequal(colnames(actual), colnames(expected))
  testthat::expect_equal(c(actual[, colnames(expected)]), c(expected))
}

expect_as_in_lme4 <- function(formula, data = pupils, ...) {
  design <- python_design(translated(formula, data, ...))
  peer <- suppressWarnings(do.call(lme4::lFormula, list(formula, data, ...)))
  expect_columns(design$matrices[[1]], peer$X)
  testthat::expect_equal(design$response, as.numeric(stats::model.response(peer$fr)))
  columns <- function(names) sort(vapply(names, toString, "", USE.NAMES = FALSE))
  testthat::expect_equal(columns(lapply(design$matrices[-1], colnames)), columns(peer$reTrms$cnms))
}

# In a new R process, which finds the package and Python as this one does.
run_script <- function(lines, ...) {
  script <- tempfile(fileext = ".R")
  writeLines(c("suppressMessages(library(distsens))", lines), script)
  libraries <- paste0("R_LIBS=", shQuote(paste(.libPaths(), collapse = .Platform$path.sep)))
  system2(file.path(R.home("bin"), "Rscript"), script, stdout = TRUE, env = c(libraries, "R_TESTS="), ...)
}
