# The questions of the Python package. Each takes its arguments, and gives its tables as data frames.

ask <- function(.name, .fit, ..., .verbose = FALSE) {
  result <- result_of(.fit)
  options <- list(...)
  for (key in intersect(c("of", "changes", "expressions", "priors"), names(options))) {
    options[key] <- list(in_python_names(options[[key]], .fit$dictionary))
  }
  if (length(names(options[["units"]]))) names(options$units) <- python_group(.fit, names(options$units))
  answer_in_r(do.call(python, c(list(.name, result), options, list(.verbose = .verbose))), .fit)
}

python_group <- function(fit, groups) {
  if (is.null(groups)) {
    return(NULL)
  }
  known <- names(fit$groupings)[match(groups, group_names(fit, names(fit$groupings)))]
  ifelse(is.na(known), groups, known)
}

answer_in_r <- function(answer, fit) {
  if (!is.data.frame(answer)) {
    return(if (is.list(answer) && !is.object(answer)) lapply(answer, answer_in_r, fit) else answer)
  }
  for (key in intersect(c("quantity", "parameter", "hyperparameter"), names(answer))) {
    answer[[key]] <- in_r_names(answer[[key]], fit)
  }
  for (key in intersect(names(answer), names(fit$data))) {
    if (inherits(fit$data[[key]], c("Date", "POSIXct")) && is.numeric(answer[[key]])) {
      attributes(answer[[key]]) <- attributes(fit$data[[key]][1])
    }
  }
  answer
}

# Python cannot change x within a variable that R worked out from it, and would hold that variable fixed.
check_settable <- function(fit, columns) {
  for (name in names(fit$columns)) {
    column <- fit$columns[[name]]
    is_predictor <- name != weights_column && any(column$roles %in% c("term", "number", "by"))
    hidden <- if (is_predictor && is.call(column$recipe)) intersect(columns, all.vars(column$recipe))
    if (length(hidden)) {
      fail(
        hidden[1], " enters the model through ", name, ", which only R can work out. ",
        "Use marginaleffects::avg_comparisons() or emmeans::emmeans() for it."
      )
    }
  }
}

python_labels <- function(fit, name, values) {
  is_quoted <- length(name) == 1 && !is.null(values) && isTRUE(fit$columns[[name]]$quoted)
  if (is_quoted) quoted_labels(as.character(values)) else values
}

settings <- function(fit, at) if (length(at)) Map(python_labels, list(fit), names(at), at) |> stats::setNames(names(at))

effects.distsens <- function(object, column, ..., values = NULL, at = NULL) {
  check_settable(object, c(column, names(at)))
  values <- python_labels(object, column, values)
  ask("effects", object, column, ..., values = values, at = settings(object, at))
}

means <- function(fit, columns = NULL, ..., at = NULL) {
  result_of(fit)
  check_settable(fit, c(columns, names(at)))
  ask("means", fit, columns, ..., at = settings(fit, at))
}

prediction_table <- function(fit, newdata = NULL, ..., by = NULL, weights = NULL) {
  result_of(fit)
  table <- new_table(fit, newdata)
  source <- if (is.null(newdata)) fit$data else as.data.frame(newdata)
  further <- setdiff(intersect(c(by, if (is.character(weights)) weights), names(source)), names(table))
  table[further] <- source[further]
  ask("predict", fit, table, ..., by = by, weights = if (is.numeric(weights)) as.list(weights) else weights)
}

joint <- function(fit, terms = NULL, ...) ask("joint", fit, terms, ...)

pooled <- function(fit, ...) ask("pooled", fit, ...)

variation <- function(fit, ...) ask("variation", fit, ...)

derive <- function(fit, expressions, ...) ask("derive", fit, expressions = expressions, ...)

residual_checks <- function(fit, ...) ask("residuals", fit, ...)$checks

alternatives <- function(fit, of = NULL, ..., verbose = interactive()) {
  ask("alternatives", fit, of = of, ..., .verbose = verbose)
}

whatif <- function(fit, changes = NULL, of = NULL, ..., verbose = interactive()) {
  answer <- ask("whatif", fit, changes = changes, of = of, ..., .verbose = verbose)
  if (!is.null(answer$refit)) answer$refit <- new_fit(answer$refit, unclass(fit)[fit$model_parts], fit$call)
  answer
}

compare_fits <- function(..., verbose = interactive()) {
  given <- list(...)
  is_fit <- vapply(given, inherits, TRUE, "distsens")
  if (!is.null(given[["by"]]) && any(is_fit)) given$by <- python_group(given[is_fit][[1]], given$by)
  table <- do.call(python, c(list("compare"), unname(given[is_fit]), given[!is_fit], list(.verbose = verbose)))
  names <- argument_names(match.call(expand.dots = FALSE)$...)[is_fit]
  numbers <- match(table$run, paste("run", seq_along(names)))
  table$run <- ifelse(is.na(numbers), table$run, names[numbers])
  table
}

argument_names <- function(arguments) {
  written <- vapply(arguments, function(one) if (is.language(one)) deparse1(one) else "", "", USE.NAMES = FALSE)
  ifelse(nzchar(names(arguments) %||% character(length(written))), names(arguments), written)
}

derivatives <- function(fit, of) ask("derivatives", fit, of = of)

part_worths <- function(fit, ...) ask("part_worths", fit, ...)

importances <- function(fit, ...) ask("importances", fit, ...)

willingness_to_pay <- function(fit, ...) ask("willingness_to_pay", fit, ...)

shares <- function(fit, ...) ask("shares", fit, ...)

tastes <- function(fit, ...) ask("tastes", fit, ...)

hit_rate <- function(fit, ...) ask("hit_rate", fit, ...)
