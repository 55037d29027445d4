# Fits a model.

column_options <- c(
  trials = "number", se = "optional", censored = "outcome", censored_upper = "outcome", task = "group", area = "group"
)
run_options <- c("priors", "sampler", "sensitivity", "derived", "out", "workers", "seed", "draws", "address", "device")

distsens <- function(formula, data = NULL, family = gaussian(), ..., subset, weights, offset,
                     na.action = getOption("na.action", "na.omit"), contrasts = NULL, verbose = interactive()) {
  call <- match.call()
  formulas <- lapply(if (is.list(formula)) formula else list(formula), stats::as.formula, parent.frame())
  if (any(lengths(formulas) != 3)) fail("The formula needs a response, as in y ~ x + (1 | group).")
  if (is.character(data) || is.array(data)) fail("`data` must be a data frame. Read a file with read.csv() first.")
  formula <- without_dot(formulas[[1]], data)
  options <- list(...)
  if (length(options) && !all(nzchar(names(options) %||% ""))) fail("Name every argument after `family`.")
  if (length(formulas) > 1) options$responses <- lapply(formulas[-1], without_dot, data)
  model <- model_for_python(
    formula, data, family_text(family), options,
    subset = eval(if (!missing(subset)) substitute(subset), data, environment(formula)),
    weights = if (!missing(weights)) substitute(weights),
    offset = if (!missing(offset)) substitute(offset),
    na.action = na.action, contrasts = contrasts
  )
  told <- character()
  keep <- function(text) told <<- c(told, text)
  result <- do.call(python, c(list("fit", model$table), model$options, list(.verbose = verbose, .tell = keep)))
  fit <- new_fit(result, model, call)
  # A note on how the model was read is a message, as in lme4. Doubts about the answer are warnings.
  for (text in told) if (text %in% fit$notes) message(text) else warn(in_r_names(text, fit))
  fit
}

model_for_python <- function(formula, data, family, options, subset, weights, offset, na.action, contrasts) {
  env <- environment(formula)
  weights <- unless_null(weights, data, env)
  offset <- unless_null(offset, data, env)
  formulas <- c(list(formula = formula), further_formulas(options, env))
  formulas <- c(formulas, parameter_formulas(options[["nonlinear"]], env))
  formulas[sprintf("response %d", seq_along(options[["responses"]]))] <- options[["responses"]]
  if (!is.null(options[["nonlinear"]])) formulas$formula <- as_curve(formula, parameter_names(formulas), data)
  is_binary <- is.null(several_responses(formulas)) && is_binomial(family[[1]])
  for (one in formulas) python("refuse_lacking", spelled(one))
  if (!is.null(offset)) formulas$formula[[3]] <- call("+", formula[[3]], call("offset", offset))
  if (!is.null(weights) && length(several_responses(formulas))) {
    fail("Several responses cannot have `weights`. To count a row several times, write mvbind(y1, y2) | weights(w).")
  }
  if (!is.null(weights)) check_weights(evaluated(weights, data, env))
  if (is_binary && is.null(options[["trials"]])) {
    response <- binomial_response(without_brackets(formula[[2]]), weights, data, env)
    formulas$formula[[2]] <- response$left
    weights <- response$weights
  }
  named <- named_columns(options)
  variables <- c(unlist(lapply(formulas, variables_of), recursive = FALSE), named)
  if (!is.null(weights)) {
    variables <- c(variables, list(list(expression = weights, label = weights_column)))
    subset <- without_weightless(subset, evaluated(weights, data, env), family, data)
  }
  frames <- model_frame(variables, data, env, subset, na.action)
  check_contrast_names(contrasts, frames$frame)
  translation <- new_translation(frames, env, contrasts, is_binary)
  for (one in named) translated_variable(one$expression, one$role, translation)
  options <- with_formulas(options, Map(with_left_side, lapply(formulas, translated_formula, translation), formulas))
  options$family <- family
  if (!is.null(weights)) options <- with_weights(options, weights, translation)
  finished_model(formula, formulas, options, translation)
}

unless_null <- function(expression, data, env) {
  if (!is.null(tryCatch(eval(expression, data, env), error = function(error) TRUE))) expression
}

# The formulas for `zero` and `dispersion`. brms's left side, as in sigma ~ x, names no column.
further_formulas <- function(options, env) {
  given <- options[intersect(c("zero", "dispersion"), names(options))]
  given <- Filter(function(one) inherits(one, "formula") || any(grepl("~", one, fixed = TRUE)), given)
  lapply(given, function(one) {
    one <- stats::as.formula(one, env)
    if (length(one) == 3) structure(one[-2], left = spelled(one[[2]])) else one
  })
}

with_left_side <- function(text, formula) paste(c(attr(formula, "left"), text), collapse = " ")

# The columns that options such as trials = "n" name.
named_columns <- function(options) {
  keys <- intersect(names(column_options), names(Filter(Negate(is.null), options)))
  unlist(recursive = FALSE, lapply(keys, function(key) {
    if (!is.character(options[[key]])) fail("Give `", key, "` as the name of a column, in quotes.")
    lapply(strsplit(options[[key]], if (key == "task") " *: *" else "\n")[[1]], function(name) {
      list(expression = as.name(name), label = label_of(as.name(name)), role = column_options[[key]])
    })
  }))
}

# A row of weight zero has an endless variance, and so lm() leaves it out.
without_weightless <- function(subset, weights, family, data) {
  if (is.null(dispersion_offset(family)) || !any(weights == 0, na.rm = TRUE)) {
    return(subset)
  }
  rows <- stats::setNames(seq_along(weights), if (is.data.frame(data)) rownames(data))
  if (!is.null(subset)) rows <- rows[subset]
  unname(rows[!weights[rows] %in% 0])
}

check_contrast_names <- function(contrasts, frame) {
  if (!is.null(contrasts) && (!is.list(contrasts) || !all((names(contrasts) %||% "") %in% names(frame)))) {
    fail("`contrasts` must be a list that names factors of the formula, as in list(region = contr.sum).")
  }
}

with_weights <- function(options, weights, translation) {
  offset <- dispersion_offset(options[["family"]])
  role <- if (is.null(offset)) "outcome" else "number"
  add_column(translation, weights_column, weights, translation$frame[[weights_column]], role)
  if (is.null(offset)) {
    options$weights <- weights_column
  } else if (identical(options[["dispersion"]], "unit")) {
    fail('`weights` cannot go with dispersion = "unit". Write dispersion = ~ 1 + (1 | unit).')
  } else {
    has_formula <- any(grepl("~", options[["dispersion"]], fixed = TRUE))
    options$dispersion <- paste(if (has_formula) options[["dispersion"]] else "~ 1", "+", spelled(offset))
    translation$dispersion_is_weighted <- !has_formula
  }
  options
}

finished_model <- function(formula, formulas, options, translation) {
  responses <- several_responses(formulas)
  has_no_terms <- length(responses) || length(parameter_names(formulas))
  terms <- stats::terms(if (has_no_terms) ~1 else population_formula(formulas$formula))
  variables <- as.list(attr(terms, "variables"))[-1]
  predvars <- lapply(variables, function(variable) translation$predvars[[label_of(variable)]] %||% variable)
  attr(terms, "predvars") <- as.call(c(quote(list), predvars))
  table <- as_frame(translation$table)
  if (!is.null(options[["priors"]]) || !is.null(options[["derived"]])) {
    names <- unlist(python("coefficient_names", table, options[setdiff(names(options), run_options)]))
    dictionary <- dictionary_of(names, translation$parts, terms)
    keys <- intersect(c("priors", "derived"), names(options))
    options[keys] <- lapply(options[keys], in_python_names, dictionary)
  }
  left <- without_brackets(formulas$formula[[2]])
  if (called(left) == "|") left <- left[[2]]
  has_failures <- called(left) == "cbind"
  response <- responses %||% vapply(if (has_failures) as.list(left)[-1] else list(left), label_of, "")
  kept <- c("frame", "data", "columns", "parts", "contrasts", "unit_labels", "dispersion_is_weighted")
  c(
    mget(kept, translation, ifnotfound = list(NULL)),
    list(formula = formula, further = formulas[-1], terms = terms, table = table, options = options),
    list(groupings = named_groupings(formulas, translation), response = response, has_failures = has_failures)
  )
}
