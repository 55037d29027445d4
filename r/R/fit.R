# The object that distsens() gives. It is plain R data, but for `cache`, which holds the Python result.

new_fit <- function(result, model, call) {
  contents <- python("contents", result)
  model$options <- NULL
  kept <- c("method", "verdict", "log_evidence", "log_evidence_se", "archive")
  fit <- c(model, contents[kept], list(call = call, reasons = as.character(unlist(contents$reasons))))
  fit$notes <- in_r_words(as.character(unlist(contents$notes)))
  whole <- contents$robustness[is.na(contents$robustness$part_of), c("prior", "prior_verdict")]
  names(whole) <- c("prior", "verdict")
  fit$priors <- data.frame(whole, meaning = as.character(contents$prior_verdicts[whole$verdict]))
  fit$model_parts <- names(model)
  fit$na.action <- attr(model$frame, "na.action")
  fit$family <- family_object(contents$family, contents$link)
  fit$cache <- list2env(list(result = result), parent = emptyenv())
  fit$predictors <- as.character(unlist(contents$predictors))
  fit$responses <- as.character(unlist(contents$responses))
  is_of_columns <- sub("\\[.*", "", contents$summary$parameter) %in% c("coef", "zero", "dispersion", fit$predictors)
  terms <- c(inside_brackets(contents$summary$parameter[is_of_columns]), contents$units$term)
  fit$dictionary <- dictionary_of(terms, model$parts, model$terms)
  fit$units <- contents$units[c("group", "unit", "term", "mean", "sd")]
  fit$chains <- max(contents$draws$chain) + 1
  structure(c(fit, parameters_of(fit, contents)), class = "distsens")
}

family_object <- function(name, link) {
  functions <- tryCatch(stats::make.link(link), error = function(error) list())
  structure(c(list(family = name, link = link), functions[c("linkfun", "linkinv", "mu.eta")]), class = "family")
}

# `parameters` describes each column of `draws`. Covariances are given as sds and correlations.
parameters_of <- function(fit, contents) {
  stored <- as.matrix(contents$draws[contents$summary$parameter])
  is_covariance <- colnames(stored) %in% unlist(lapply(contents$covariances, `[[`, "columns"))
  is_coefficient <- sub("\\[.*", "", colnames(stored)) %in% c("coef", fit$predictors)
  blocks <- list(
    coefficients_of(fit, stored[, is_coefficient, drop = FALSE]),
    if (any(is_covariance)) spreads_of(fit, contents$covariances, contents$spreads),
    others_of(fit, stored[, !is_coefficient & !is_covariance, drop = FALSE])
  )
  parameters <- do.call(rbind, lapply(blocks, `[[`, "parameters"))
  parameters$name <- make.unique(parameters$name)
  checks <- contents$summary[match(parameters$python, contents$summary$parameter), c("mcse", "ess", "rhat")]
  draws <- do.call(cbind, lapply(blocks, `[[`, "draws"))
  dimnames(draws) <- list(NULL, parameters$name)
  list(parameters = data.frame(parameters, checks, row.names = NULL), draws = draws)
}

described <- function(draws, name, kind, python = colnames(draws), group = NA, term = name, block = NA) {
  if (ncol(draws)) list(parameters = data.frame(name, kind, group, term, block, python), draws = draws)
}

coefficients_of <- function(fit, draws) {
  if (length(fit$predictors)) {
    return(described(draws, with_predictor_first(in_r_names(colnames(draws), fit), fit), "coefficient"))
  }
  names <- in_r_names(inside_brackets(colnames(draws)), fit)
  order <- order(match(names, colnames(population_matrix(fit, fit$frame[1, , drop = FALSE]))))
  described(draws[, order, drop = FALSE], names[order], "coefficient")
}

# R's model matrix for a frame that has the model's variables.
population_matrix <- function(fit, frame) {
  variables <- as.list(attr(fit$terms, "variables"))[-1]
  columns <- lapply(variables, function(variable) frame[[label_of(variable)]] %||% numeric(nrow(frame)))
  names(columns) <- vapply(variables, function(variable) deparse1(variable, backtick = is.call(variable)), "")
  contrasts <- stats::setNames(fit$contrasts[vapply(variables, label_of, "")], names(columns))
  frame <- structure(as_frame(columns, count = nrow(frame)), terms = fit$terms)
  contrasts <- Filter(Negate(is.null), contrasts)
  stats::model.matrix(fit$terms, frame, contrasts.arg = if (length(contrasts)) contrasts)
}

# `draws` has, for each covariance in turn, its sds and then its correlations.
spreads_of <- function(fit, covariances, draws) {
  rows <- do.call(rbind, lapply(covariances, function(block) {
    prefix <- if (nzchar(block$predictor %||% "")) paste0(block$predictor, "_")
    terms <- paste0(prefix, effect_names(unlist(block$terms), fit))
    pairs <- if (length(terms) > 1) c(utils::combn(terms, 2, paste, collapse = "__"))
    kind <- rep(c("sd", "cor"), c(length(terms), length(pairs)))
    data.frame(kind, group = group_names(fit, block$group), term = c(terms, pairs), block = block$name)
  }))
  names <- paste0(rows$kind, "_", rows$group, "__", rows$term)
  described(draws, names, rows$kind, NA, rows$group, rows$term, rows$block)
}

# Weights that divide the variance leave one dispersion, that of a row of weight one.
others_of <- function(fit, draws) {
  names <- in_r_names(colnames(draws), fit)
  python <- colnames(draws)
  if (isTRUE(fit$dispersion_is_weighted)) {
    is_dispersion <- python == "dispersion[Intercept]"
    draws[, is_dispersion] <- exp(draws[, is_dispersion])
    names[is_dispersion] <- if (fit$family$family == "gaussian") "sigma" else "shape"
    python[is_dispersion] <- NA
  }
  described(draws, sub("^(zero|dispersion)\\[(.*)\\]$", "\\1_\\2", names), "other", python)
}

draws_of <- function(fit, kinds) fit$draws[, fit$parameters$kind %in% kinds, drop = FALSE]

check_level <- function(level) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    fail("The width of an interval is a number between 0 and 1. For 95%, give 0.95.")
  }
}

# The central interval of each column.
intervals <- function(draws, level) {
  check_level(level)
  chances <- (1 + c(-1, 1) * level) / 2
  ends <- vapply(seq_len(ncol(draws)), function(column) stats::quantile(draws[, column], chances), numeric(2))
  matrix(t(ends), ncol = 2, dimnames = list(colnames(draws), paste(format(100 * chances, trim = TRUE), "%")))
}

column_sds <- function(draws) apply(draws, 2, stats::sd)
