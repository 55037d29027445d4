# Methods for the packages posterior, loo and bayesplot.

as.matrix.distsens <- function(x, ...) x$draws

as.data.frame.distsens <- function(x, ...) as.data.frame(x$draws)

as.array.distsens <- function(x, ...) {
  size <- c(nrow(x$draws) / x$chains, x$chains, ncol(x$draws))
  array(x$draws, size, list(iterations = NULL, chains = NULL, parameters = colnames(x$draws)))
}

# posterior's other formats, such as as_draws_df(), start from this one.
as_draws.distsens <- function(x, ...) posterior::as_draws_array(as.array(x))

log_lik.distsens <- function(object, seed = 1, ...) {
  if ("newdata" %in% ...names()) fail("log_lik() is of the fitted rows. For rows that are held out, use kfold().")
  python("log_likelihoods", object, seed)$values
}

loo.distsens <- function(x, by = NULL, refit = FALSE, seed = 1, ...) {
  if (!is.null(by) || refit) {
    return(as_loo(python("loo", x, by = python_group(x, by), refit = refit, seed = seed, ...), x, "loo"))
  }
  pointwise <- python("log_likelihoods", x, seed)
  chains <- pointwise$draws %/% (nrow(x$draws) / x$chains) + 1
  if (length(unique(table(chains))) > 1) chains[] <- 1
  likelihoods <- exp(sweep(pointwise$values, 2, apply(pointwise$values, 2, max)))
  r_eff <- loo::relative_eff(likelihoods, chain_id = chains)
  warn_of_verdict(x)
  structure(loo::loo(pointwise$values, r_eff = r_eff, ...), model_name = deparse1(substitute(x)))
}

kfold.distsens <- function(x, K = 10, by = NULL, ..., verbose = interactive()) {
  structure(as_loo(python("kfold", x, K, by = python_group(x, by), ..., .verbose = verbose), x, "kfold"), K = K)
}

# Python's cross-validation, in the form that loo_compare() takes.
as_loo <- function(validation, fit, kind) {
  elpd <- validation$table$elpd
  pointwise <- cbind(elpd, NA, -2 * elpd)
  colnames(pointwise) <- c(paste0(c("elpd_", "p_"), kind), paste0(kind, "ic"))
  estimates <- cbind(Estimate = colSums(pointwise), SE = sqrt(length(elpd)) * column_sds(pointwise))
  parts <- list(estimates = estimates, pointwise = pointwise, table = validation$table)
  structure(parts, dims = c(nrow(fit$draws), length(elpd)), class = c("distsens_loo", setdiff(kind, "loo"), "loo"))
}

print.distsens_loo <- function(x, digits = 1, ...) {
  print(round(x$estimates[-2, ], digits))
  invisible(x)
}

warn_of_verdict <- function(fit) {
  if (fit$verdict != "ok") warn("The fit's verdict is ", fit$verdict, ", and that goes for these figures too.")
}

pp_check.distsens <- function(object, type = "dens_overlay", ndraws = NULL, seed = 1, ...) {
  name <- paste0("ppc_", sub("^ppc_", "", type))
  if (!name %in% bayesplot::available_ppc()) fail("bayesplot has no plot ", name, ". See bayesplot::available_ppc().")
  replicates <- python("predictive", object, seed)
  if (is.null(ndraws) && !grepl("stat|interval|ribbon|bars|rootogram|avg|pit", name)) {
    ndraws <- min(nrow(replicates$values), if (grepl("overlay", name)) 50 else 8)
  }
  options <- list(...)
  for (key in intersect(c("group", "x"), names(options))) {
    if (isTRUE(options[[key]] %in% names(object$data))) options[[key]] <- object$data[[options[[key]]]]
  }
  plot <- function(...) {
    getExportedValue("bayesplot", name)(replicates$observed, thinned(replicates$values, ndraws), ...)
  }
  do.call(plot, options)
}
