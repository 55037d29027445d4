# Methods for marginaleffects, and for insight, through which it and modelsummary look at a model.

get_predict.distsens <- function(model, newdata = model$data, type = "response", ...) {
  options <- list(...)
  options <- options[intersect(c("re.form", "re_formula", "units", "ndraws", "seed"), names(options))]
  predict <- switch(type,
    response = posterior_epred,
    link = posterior_linpred,
    prediction = posterior_predict,
    fail('`type` must be "response", "link" or "prediction".')
  )
  draws <- do.call(function(...) predict(model, newdata = newdata, ...), options)
  groups <- if (is.matrix(draws)) "main_marginaleffect" else dimnames(draws)[[3]]
  draws <- matrix(draws, nrow(draws))
  table <- data.frame(
    rowid = newdata[["rowid"]] %||% seq_len(nrow(newdata)),
    group = rep(groups, each = nrow(newdata)),
    estimate = apply(draws, 2, stats::median)
  )
  structure(table, posterior_draws = t(draws))
}

get_coef.distsens <- function(model, ...) fixef(model)

# Without a covariance, marginaleffects takes its intervals from the draws.
get_vcov.distsens <- function(model, ...) NULL

get_data.distsens <- function(x, ...) droplevels(x$data)

find_formula.distsens <- function(x, ...) {
  random <- lapply(unit_terms(x$formula), function(bar) stats::as.formula(call("~", bar)))
  conditional <- formula(x, fixed.only = TRUE)
  if (is_bar(conditional[[2]])) conditional[[2]] <- conditional[[2]][[2]]
  if (!is.null(x$call$offset)) conditional[[3]] <- call("+", conditional[[3]], call("offset", x$call$offset))
  parts <- c(list(conditional = conditional, random = if (length(random) == 1) random[[1]] else random), x$further)
  names(parts)[names(parts) == "zero"] <- "zero_inflated"
  structure(Filter(length, parts), class = c("insight_formula", "list"))
}

get_parameters.distsens <- function(x, ...) as.data.frame(draws_of(x, "coefficient"))

find_parameters.distsens <- function(x, flatten = FALSE, ...) {
  if (flatten) names(fixef(x)) else list(conditional = names(fixef(x)))
}
