# lme4's accessors. An estimate is a posterior mean.

fixef.distsens <- function(object, ...) colMeans(draws_of(object, "coefficient"))

vcov.distsens <- function(object, ...) stats::cov(draws_of(object, "coefficient"))

confint.distsens <- function(object, parm, level = 0.95, ...) {
  ends <- intervals(object$draws, level)
  if (missing(parm)) {
    return(ends)
  }
  if (identical(parm, "beta_")) parm <- names(fixef(object))
  if (is.character(parm) && !all(parm %in% rownames(ends))) {
    unknown <- setdiff(parm, rownames(ends))[1]
    fail("The model has no parameter ", unknown, ". Choose from ", toString(rownames(ends)), ".")
  }
  ends[parm, , drop = FALSE]
}

nobs.distsens <- function(object, ...) nrow(object$frame)

formula.distsens <- function(x, fixed.only = FALSE, ...) {
  formula <- x$formula
  if (fixed.only) formula[[3]] <- map_summands(formula[[3]], function(term) if (!is_unit_term(term)) term) %||% 1
  formula
}

family.distsens <- function(object, ...) object$family

model.frame.distsens <- function(formula, ...) formula$frame

model.matrix.distsens <- function(object, ...) population_matrix(object, object$frame)

sigma.distsens <- function(object, ...) {
  is_sigma <- object$parameters$kind == "other" & object$parameters$term == "sigma"
  if (!any(is_sigma)) fail("This model has no one sigma. summary() shows its parameters.")
  mean(object$draws[, is_sigma])
}

ranef.distsens <- function(object, draws = FALSE, seed = 1, ...) {
  if (draws) {
    return(ranef_draws(object, seed))
  }
  units <- object$units[!is.na(object$units$unit) & !startsWith(object$units$group, "s("), ]
  groups <- unique(units$group)
  tables <- lapply(groups, function(group) {
    rows <- units[units$group == group, ]
    labels <- list(unit = unique(rows$unit), term = unique(rows$term))
    wide <- function(values) {
      table <- tapply(values, Map(factor, rows[names(labels)], labels), sum)
      dimnames(table) <- list(unit_names(object, group, labels$unit), effect_names(labels$term, object))
      as.data.frame(table)
    }
    structure(wide(rows$mean), sd = wide(rows$sd))
  })
  structure(stats::setNames(tables, group_names(object, groups)), class = "ranef.distsens")
}

# By grouping, an array of draws, units and terms.
ranef_draws <- function(fit, seed) {
  blocks <- python("effect_draws", fit, seed)
  groups <- vapply(blocks, `[[`, "", "group")
  arrays <- lapply(unique(groups), function(group) {
    of_group <- blocks[groups == group]
    terms <- effect_names(unlist(lapply(of_group, `[[`, "terms")), fit)
    units <- unit_names(fit, group, unlist(of_group[[1]]$units))
    size <- c(nrow(of_group[[1]]$draws), length(units), length(terms))
    array(unlist(lapply(of_group, `[[`, "draws")), size, list(NULL, units, terms))
  })
  stats::setNames(arrays, group_names(fit, unique(groups)))
}

print.ranef.distsens <- function(x, ...) {
  print(unclass(x), ...)
  invisible(x)
}

as.data.frame.ranef.distsens <- function(x, ...) {
  long <- function(table, group) {
    labels <- expand.grid(grp = rownames(table), term = names(table))
    values <- data.frame(condval = unlist(table), condsd = unlist(attr(table, "sd")))
    data.frame(grpvar = group, labels[2:1], values, row.names = NULL)
  }
  do.call(rbind, unname(Map(long, x, names(x))))
}

# Each unit's own coefficients. A model with no units has only the fixed ones, as lm() does.
coef.distsens <- function(object, ...) {
  fixed <- fixef(object)
  by_group <- lapply(ranef(object), function(effects) {
    terms <- union(names(fixed), names(effects))
    totals <- matrix(0, nrow(effects), length(terms), dimnames = list(rownames(effects), terms))
    totals[, names(fixed)] <- rep(fixed, each = nrow(effects))
    totals[, names(effects)] <- totals[, names(effects)] + as.matrix(effects)
    as.data.frame(totals)
  })
  if (length(by_group)) by_group else fixed
}

# Each matrix is made of the posterior means of its sds and correlations, which are what summary() shows.
VarCorr.distsens <- function(x, sigma = 1, ...) {
  spreads <- x$parameters[x$parameters$kind %in% c("sd", "cor"), ]
  spreads$mean <- colMeans(draws_of(x, c("sd", "cor")))
  blocks <- split(spreads, factor(spreads$block, unique(spreads$block)))
  matrices <- lapply(blocks, function(block) {
    sds <- stats::setNames(block$mean, block$term)[block$kind == "sd"]
    correlation <- matrix(0, length(sds), length(sds), dimnames = list(names(sds), names(sds)))
    correlation[lower.tri(correlation)] <- block$mean[block$kind == "cor"]
    correlation <- correlation + t(correlation) + diag(length(sds))
    structure(correlation * outer(sds, sds), stddev = sds, correlation = correlation)
  })
  names(matrices) <- make.unique(vapply(blocks, function(block) block$group[1], "", USE.NAMES = FALSE))
  residual <- tryCatch(stats::sigma(x), distsens_error = function(error) NULL)
  structure(matrices, sc = residual, class = "VarCorr.distsens")
}

as.data.frame.VarCorr.distsens <- function(x, ...) {
  rows <- Map(x, names(x), f = function(matrix, group) {
    terms <- rownames(matrix)
    below <- lower.tri(matrix)
    data.frame(
      grp = group,
      var1 = c(terms, terms[col(matrix)[below]]),
      var2 = c(rep(NA, length(terms)), terms[row(matrix)[below]]),
      vcov = c(diag(matrix), matrix[below]),
      sdcor = c(attr(matrix, "stddev"), attr(matrix, "correlation")[below])
    )
  })
  sc <- attr(x, "sc")
  residual <- if (!is.null(sc)) data.frame(grp = "Residual", var1 = NA, var2 = NA, vcov = sc^2, sdcor = sc)
  do.call(rbind, c(unname(rows), list(residual, make.row.names = FALSE)))
}

print.VarCorr.distsens <- function(x, digits = 4, ...) {
  table <- as.data.frame(x)
  table[is.na(table)] <- ""
  print(table, digits = digits, row.names = FALSE)
  invisible(x)
}
