# Curves and several responses: models that have a formula for each parameter of the curve, or for each response.

# A one-sided formula for each parameter, from list(Asym = ~ 1, xmid + scal ~ 1).
parameter_formulas <- function(nonlinear, env) {
  if (inherits(nonlinear, "formula")) nonlinear <- list(nonlinear)
  formulas <- list()
  for (position in seq_along(nonlinear)) {
    one <- stats::as.formula(nonlinear[[position]], env)
    names <- if (length(one) == 3) all.vars(one[[2]]) else names(nonlinear)[position]
    if (!length(names) || !all(nzchar(names))) {
      fail("Name the parameter of each formula, as in nonlinear = list(Asym ~ 1 + (1 | tree), xmid + scal ~ 1).")
    }
    formulas[paste("parameter", names)] <- list(if (length(one) == 3) one[-2] else one)
  }
  formulas
}

# Marks a formula as a curve in these parameters, and puts in the single numbers that it takes from its environment.
as_curve <- function(formula, parameters, data) {
  others <- setdiff(all.vars(formula[[3]]), c(parameters, names(data), "pi"))
  values <- lapply(stats::setNames(nm = others), get0, environment(formula))
  for (name in others[!vapply(values, function(value) is.atomic(value) && length(value) > 0, TRUE)]) {
    fail(name, " is in the curve, and is neither a column nor a parameter. Add ", name, " ~ 1 to `nonlinear`.")
  }
  formula[[3]] <- do.call(substitute, list(formula[[3]], values[lengths(values) == 1]))
  structure(formula, parameters = parameters)
}

# The variables of a curve are its largest parts that have no parameter in them.
map_curve <- function(x, visit, parameters) {
  names <- setdiff(all.vars(x), "pi")
  if (length(names) && !any(names %in% parameters)) {
    visit(without_brackets(x), "number")
  } else if (is.call(x)) {
    map_arguments(x, function(part) map_curve(part, visit, parameters))
  } else {
    x
  }
}

# Python takes the formulas of a curve's parameters as one option, and those of the responses as another.
with_formulas <- function(options, texts) {
  is_parameter <- startsWith(names(texts), "parameter ")
  is_response <- startsWith(names(texts), "response ")
  options[names(texts)[!is_parameter & !is_response]] <- texts[!is_parameter & !is_response]
  options$nonlinear <- if (any(is_parameter)) stats::setNames(texts[is_parameter], parameter_names(texts))
  options$responses <- NULL
  if (any(is_response)) options$formula <- unname(c(texts["formula"], texts[is_response]))
  options
}

parameter_names <- function(formulas) sub("^parameter ", "", grep("^parameter ", names(formulas), value = TRUE))

# The labels of the responses, if there are several.
several_responses <- function(formulas) {
  sides <- lapply(formulas[grepl("^(formula$|response )", names(formulas))], function(formula) {
    left <- without_brackets(formula[[2]])
    if (called(left) == "|") left <- left[[2]]
    if (called(left) == "mvbind") as.list(left)[-1] else list(left)
  })
  labels <- vapply(unlist(sides), label_of, "", USE.NAMES = FALSE)
  if (length(labels) > 1) labels
}

# Asym[(Intercept)] becomes Asym_(Intercept), as brms has it.
with_predictor_first <- function(names, fit) {
  is_named <- sub("\\[.*", "", names) %in% fit$predictors
  ifelse(is_named, sub("^([^[]+)\\[(.*)\\]$", "\\1_\\2", names), names)
}
