# Printing, and the tables of broom.

summary.distsens <- function(object, width = 0.95, ...) {
  estimates <- cbind(
    Mean = colMeans(object$draws), SD = column_sds(object$draws), intervals(object$draws, width),
    ESS = round(object$parameters$ess)
  )
  kind <- object$parameters$kind
  rows <- function(kinds) estimates[kind %in% kinds, , drop = FALSE]
  tables <- list(coefficients = rows("coefficient"), random = rows(c("sd", "cor")), other = rows("other"))
  spreads <- object$parameters[kind %in% c("sd", "cor"), ]
  rownames(tables$random) <- sprintf("%s: %s %s", spreads$group, spreads$kind, gsub("__", ", ", spreads$term))
  about <- object[c("formula", "family", "verdict", "reasons", "method", "priors")]
  about$further <- object$further[grepl("^(parameter|response) ", names(object$further))]
  about$na.action <- object$na.action
  sizes <- list(nobs = nobs(object), ngrps = unit_counts(object), ndraws = nrow(object$draws))
  structure(c(about, sizes, tables), class = "summary.distsens")
}

unit_counts <- function(fit) {
  units <- fit$units[fit$units$group %in% names(fit$groupings), ]
  groups <- unique(units$group)
  counts <- vapply(groups, function(one) length(unique(units$unit[units$group == one])), 1L)
  stats::setNames(counts, group_names(fit, groups))
}

print.summary.distsens <- function(x, digits = max(3, getOption("digits") - 4), ...) {
  say <- function(...) writeLines(strwrap(paste0(...), exdent = 2))
  say("Formula: ", deparse1(x$formula))
  for (name in names(x$further)) say(sub("^(parameter |response .*)", "", name), " ", deparse1(x$further[[name]]))
  say("Family: ", x$family$family, " (", x$family$link, ")")
  say("Rows: ", paste(c(x$nobs, sprintf("%s: %d", names(x$ngrps), x$ngrps)), collapse = "; "))
  if (!is.null(x$na.action)) say("(", stats::naprint(x$na.action), ")")
  say("Verdict: ", x$verdict, ". ", x$ndraws, " draws by the ", x$method, " sampler.")
  for (reason in x$reasons) say(reason)
  titles <- c(coefficients = "Fixed effects", random = "Random effects", other = "Other parameters")
  for (part in names(titles)) {
    estimates <- x[[part]]
    if (nrow(estimates)) {
      cat("\n", titles[[part]], ":\n", sep = "")
      print(estimates[, colSums(!is.na(estimates)) > 0, drop = FALSE], digits = digits, na.print = "")
    }
  }
  if (nrow(x$priors)) cat("\nPriors:\n")
  for (meaning in unique(x$priors$meaning)) say(toString(x$priors$prior[x$priors$meaning == meaning]), ": ", meaning)
  invisible(x)
}

print.distsens <- function(x, width = 0.95, ...) {
  print(summary(x, width = width), ...)
  invisible(x)
}

# The columns and the names of broom.mixed. There are no p-values.
tidy.distsens <- function(x, effects = c("fixed", "ran_pars"), conf.int = TRUE, conf.level = 0.95,
                          exponentiate = FALSE, ...) {
  effects <- match.arg(effects, several.ok = TRUE)
  parameters <- x$parameters
  is_spread <- parameters$kind %in% c("sd", "cor")
  is_sigma <- parameters$kind == "other" & parameters$term == "sigma"
  draws <- x$draws
  if (exponentiate) draws[, parameters$kind == "coefficient"] <- exp(draws_of(x, "coefficient"))
  table <- data.frame(
    effect = ifelse(is_spread | is_sigma, "ran_pars", "fixed"),
    group = ifelse(is_sigma, "Residual", as.character(parameters$group)),
    term = ifelse(is_spread, paste0(parameters$kind, "__", gsub("__", ".", parameters$term)), parameters$name),
    estimate = colMeans(draws), std.error = column_sds(draws), row.names = NULL
  )
  table$term[is_sigma] <- "sd__Observation"
  if (conf.int) table[c("conf.low", "conf.high")] <- unname(intervals(draws, conf.level))
  table[table$effect %in% effects, ]
}

glance.distsens <- function(x, ...) {
  data.frame(nobs = nobs(x), draws = nrow(x$draws), verdict = x$verdict)
}
