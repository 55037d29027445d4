# Methods for emmeans. It is given the draws, so it reports medians and highest-density intervals.

recover_data.distsens <- function(object, data = NULL, params = NULL, ...) {
  call <- call("distsens", formula = formula(object, fixed.only = TRUE))
  terms <- object$terms
  predictors <- names(Filter(function(column) any(column$roles %in% c("term", "number", "by")), object$columns))
  sources <- unlist(lapply(object$columns[setdiff(predictors, weights_column)], function(one) all.vars(one$recipe)))
  if (needs_predictions(object, ...)) {
    terms <- stats::terms(stats::reformulate(c("1", sprintf("`%s`", intersect(sources, names(object$data))))))
  }
  constants <- setdiff(all.vars(terms), names(object$data))
  emmeans::recover_data(call, terms, NULL, data = data %||% object$data, params = union(params, constants), ...)
}

# Whether R's model matrix cannot give what is asked for, as with a smooth or on the scale of the response.
needs_predictions <- function(fit, epred = FALSE, ...) {
  columns <- colnames(population_matrix(fit, fit$frame[1, , drop = FALSE]))
  epred || any(grepl("^(s|gp)\\(", fit$units$group)) || !all(names(fixef(fit)) %in% columns)
}

emm_basis.distsens <- function(object, trms, xlev, grid, epred = FALSE, ...) {
  warn_of_verdict(object)
  basis <- if (needs_predictions(object, epred)) predicted_basis(object, grid, epred) else linear_basis(object, grid)
  misc <- list()
  if (!epred && !any(has_cutpoints(object))) {
    misc <- emmeans::.std.link.labels(object$family, misc)
  }
  c(basis, list(V = stats::cov(basis$post.beta), dffun = function(k, dfargs) Inf, dfargs = list(), misc = misc))
}

has_cutpoints <- function(fit) startsWith(fit$parameters$name, "cutpoint[")

linear_basis <- function(fit, grid) {
  variables <- vapply(as.list(attr(fit$terms, "variables"))[-1], label_of, "")
  values <- Map(variables, as.list(attr(fit$terms, "predvars"))[-1], f = function(label, recipe) {
    if (called(recipe) == "offset") {
      return(numeric(nrow(grid)))
    }
    value <- evaluated(recipe, grid, environment(fit$formula))
    if (is.factor(fit$frame[[label]])) factor(value, levels(fit$frame[[label]]), exclude = NULL) else value
  })
  matrix <- population_matrix(fit, as_frame(values, count = nrow(grid)))
  draws <- draws_of(fit, "coefficient")
  if (any(has_cutpoints(fit))) { # the latent response is measured from the mean cutpoint, as for ordinal::clm
    draws <- cbind("(Intercept)" = -rowMeans(fit$draws[, has_cutpoints(fit), drop = FALSE]), draws)
  }
  nbasis <- estimability::all.estble
  if (!all(colnames(matrix) %in% colnames(draws))) {
    # emmeans judges a row by its length, so a column of large numbers, such as dates, would hide an empty cell.
    fitted <- stats::model.matrix(fit)
    sizes <- apply(abs(fitted), 2, max)
    sizes[sizes == 0] <- 1
    nbasis <- estimability::nonest.basis(sweep(fitted, 2, sizes, `/`))
    matrix <- sweep(matrix, 2, sizes, `/`)
    draws <- sweep(draws, 2, sizes[colnames(draws)], `*`)
  }
  list(X = matrix, bhat = unname(colMeans(draws)[colnames(matrix)]), nbasis = nbasis, post.beta = draws)
}

# Each row of the grid is a parameter of its own.
predicted_basis <- function(fit, grid, epred) {
  draws <- suppressWarnings(drawn(fit, grid, if (epred) "draws" else "link", re.form = NA), "distsens_warning")
  if (length(fit$responses)) fail("For several responses, use means() or effects().")
  if (!is.matrix(draws)) fail('For the chance of each category, use means(fit, ..., scale = "category").')
  identity <- diag(nrow(grid))
  is_estimable <- !is.na(draws[1, ])
  nbasis <- if (all(is_estimable)) estimability::all.estble else identity[, !is_estimable, drop = FALSE]
  list(X = identity, bhat = colMeans(draws), nbasis = nbasis, post.beta = draws[, is_estimable, drop = FALSE])
}
