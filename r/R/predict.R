# Predictions: lme4's predict(), and the matrices of draws that rstanarm and brms give.

# Python's `units`, from lme4's `re.form`.
units_for <- function(fit, re.form) {
  if (is.null(re.form)) {
    return("fitted")
  }
  if (!inherits(re.form, "formula") && !identical(is.na(re.form), TRUE)) {
    fail("`re.form` must be NULL for all random effects, NA for none, or a formula such as ~ (1 | group).")
  }
  kept <- if (inherits(re.form, "formula")) effects_by_grouping(re.form)
  if (!length(kept)) {
    return("typical")
  }
  fitted <- effects_by_grouping(fit$formula)
  if (!identical(kept, fitted[names(kept)])) {
    fail("`re.form` must have all of a grouping's terms, as the model has them, or none.")
  }
  lapply(fit$groupings, function(one) if (grouping_key(one) %in% names(kept)) "fitted" else "typical")
}

grouping_key <- function(grouping) toString(sort(grouping$written))

effects_by_grouping <- function(formula) {
  effects <- list()
  for (bar in unit_terms(formula)) {
    terms <- stats::terms(stats::as.formula(call("~", bar[[2]])))
    labels <- c(if (attr(terms, "intercept")) "1", attr(terms, "term.labels"))
    for (key in vapply(groupings_of(bar[[3]]), grouping_key, "")) effects[[key]] <- sort(c(effects[[key]], labels))
  }
  effects
}

# Draws by rows; or, for a response with categories, by rows and categories, and likewise for several
# responses. `what` is "link", "draws" for the expected response, or "outcome_draws". brms's `re_formula` is taken
# for `re.form`.
drawn <- function(fit, newdata, what, re.form = NULL, re_formula = re.form, units = units_for(fit, re_formula),
                  seed = 1, ..., .table = new_table(fit, newdata)) {
  if (what == "link") {
    of <- function(response) python("linear_predictor", fit, .table, units, seed, response = response)
    return(if (length(fit$responses)) sapply(fit$responses, of, simplify = "array") else of(NULL))
  }
  rows <- python("predicted", fit, .table, what, units, seed, .tell = tell_of_prediction)
  categories <- unique(rows[["category"]])
  draws <- array(NA_real_, c(ncol(rows$values), nrow(.table), max(1, length(categories))))
  for (number in seq_len(dim(draws)[3])) {
    wanted <- if (length(categories)) rows$category == categories[number] else TRUE
    draws[, rows$row[wanted], number] <- t(rows$values[wanted, , drop = FALSE])
  }
  if (length(categories)) structure(draws, dimnames = list(NULL, NULL, categories)) else matrix(draws, nrow(draws))
}

# A row that lacks a value gets NA in silence, as it does from any predict().
tell_of_prediction <- function(text) if (!grepl("^Dropped |rows name no unit of", text)) warn(text)

# Evenly spaced, so that every function keeps the same draws.
thinned <- function(draws, ndraws) {
  if (is.null(ndraws)) {
    return(draws)
  }
  if (!isTRUE(ndraws %in% seq_len(nrow(draws)))) fail("`ndraws` must be a whole number from 1 to ", nrow(draws), ".")
  kept <- round(seq(1, nrow(draws), length.out = ndraws))
  if (is.matrix(draws)) draws[kept, , drop = FALSE] else draws[kept, , , drop = FALSE]
}

posterior_epred.distsens <- function(object, newdata = NULL, re.form = NULL, ndraws = NULL, ...) {
  thinned(drawn(object, newdata, "draws", re.form = re.form, ...), ndraws)
}

posterior_linpred.distsens <- function(object, transform = FALSE, newdata = NULL, re.form = NULL, ndraws = NULL, ...) {
  draws <- thinned(drawn(object, newdata, "link", re.form = re.form, ...), ndraws)
  if (transform) object$family$linkinv(draws) else draws
}

posterior_predict.distsens <- function(object, newdata = NULL, re.form = NULL, ndraws = NULL, seed = NULL, ...) {
  seed <- seed %||% sample.int(.Machine$integer.max, 1)
  is_as_fitted <- is.null(newdata) && is.null(re.form) && !any(c("re_formula", "units") %in% ...names())
  if (is_as_fitted && !length(object$responses)) {
    return(thinned(python("predictive", object, seed)$values, ndraws))
  }
  if (object$has_failures) {
    fail("New counts need their trials. Fit successes | trials(n) ~ ..., or use posterior_epred() for the chance.")
  }
  draws <- drawn(object, newdata, "outcome_draws", re.form = re.form, seed = seed, ...)
  if (!is.matrix(draws) && !length(object$responses)) draws <- category_numbers(draws)
  thinned(draws, ndraws)
}

# From whether each category was drawn to its number, or to its position if the categories are labels.
category_numbers <- function(draws) {
  scores <- suppressWarnings(as.numeric(dimnames(draws)[[3]]))
  if (anyNA(scores)) scores <- seq_along(scores)
  rowSums(sweep(draws, 3, scores, `*`), dims = 2)
}

predict.distsens <- function(object, newdata = NULL, re.form = NULL, type = c("link", "response"),
                             allow.new.levels = FALSE, se.fit = FALSE, ...) {
  table <- new_table(object, newdata)
  units <- units_for(object, re.form)
  if (!is.null(newdata)) table <- without_new_units(table, object, units, allow.new.levels)
  draws <- drawn(object, newdata, if (match.arg(type) == "link") "link" else "draws", units = units, .table = table)
  by_row <- function(values) {
    rows <- rownames(if (is.null(newdata)) object$frame else as.data.frame(newdata))
    if (is.matrix(values)) rownames(values) <- rows else names(values) <- rows
    if (is.null(newdata)) stats::napredict(object$na.action, values) else values
  }
  means <- by_row(colMeans(draws))
  if (se.fit) list(fit = means, se.fit = by_row(apply(draws, seq_along(dim(draws))[-1], stats::sd))) else means
}

# As in lme4, a new unit is refused, or has effects of zero. Python gives those to a row that names no unit.
without_new_units <- function(table, fit, units, allowed) {
  is_used <- if (is.list(units)) units == "fitted" else rep(units == "fitted", length(fit$groupings))
  for (name in intersect(unlist(strsplit(names(fit$groupings)[is_used], ":", fixed = TRUE)), names(table))) {
    is_new <- !table[[name]] %in% fit$table[[name]] & !is.na(table[[name]])
    if (any(is_new) && !allowed) {
      unit <- table[[name]][is_new][1]
      fail("The fit never saw ", name, " ", unit, ". Give allow.new.levels = TRUE, or re.form = NA.")
    }
    if (identical(fit$columns[[name]]$roles, "group")) table[[name]][is_new] <- NA
  }
  table
}

fitted.distsens <- function(object, ...) predict(object, type = "response")

residuals.distsens <- function(object, type = c("response", "quantile"), seed = 1, ...) {
  if (match.arg(type) == "quantile") {
    of <- function(response) {
      table <- python("residuals", object, response = response, seed = seed)$table
      stats::setNames(table$residual[match(seq_len(nobs(object)), table$row)], rownames(object$frame))
    }
    return(stats::naresid(object$na.action, if (length(object$responses)) sapply(object$responses, of) else of(NULL)))
  }
  expected <- fitted(object)
  if (length(object$responses)) {
    if (!all(object$response %in% names(object$frame))) fail('With cbind(), ask for residuals of type = "quantile".')
    observed <- lapply(object$response, function(label) observed_response(list(frame = object$frame, response = label)))
    return(stats::naresid(object$na.action, do.call(cbind, observed)) - expected)
  }
  if (is.matrix(expected)) fail('A response with categories has only residuals of type = "quantile".')
  stats::naresid(object$na.action, observed_response(object)) - expected
}

# On the scale of fitted(), so successes and failures give a proportion.
observed_response <- function(fit) {
  columns <- lapply(fit$response, function(label) fit$frame[[label]])
  first <- columns[[1]]
  if (is.factor(first)) first <- as.integer(first) > 1
  as.vector(if (isTRUE(fit$has_failures)) first / (first + columns[[2]]) else first)
}
