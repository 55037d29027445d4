# Families, and what `weights` means under each.

weights_column <- "(weights)"

# The family as Python reads it, such as binomial(link = "probit"). Python refuses the models that it lacks.
family_text <- function(family) {
  if (is.function(family)) family <- family()
  if (!inherits(family, "family") && length(family) > 1) { # one for each response
    return(unname(lapply(family, family_text)))
  }
  if (is.character(family) && length(family) == 1) {
    text <- family
  } else if (inherits(family, "family")) {
    settings <- unlist(family[grepl("^(link|link_[a-z]+|threshold|refcat)$", names(family))])
    name <- sub("^Negative Binomial.*", "negative.binomial", family$family)
    text <- paste0(name, "(", paste0(names(settings), ' = "', settings, '"', collapse = ", "), ")")
  } else {
    fail('Give `family` as a family object, such as binomial(), or as a name, such as "negbinomial".')
  }
  text
}

is_binomial <- function(family) grepl("(^|_|beta)(binomial|bernoulli)", family)

# As in lm() and glm(), weights divide a row's variance if the family has a dispersion. For the log of sigma or of
# shape, that is an offset.
dispersion_offset <- function(family) {
  weights <- as.name(weights_column)
  if (grepl("^gaussian", family)) {
    bquote(offset(-log(.(weights)) / 2))
  } else if (grepl("^gamma", family, ignore.case = TRUE)) {
    bquote(offset(log(.(weights))))
  }
}

check_weights <- function(weights) {
  if (!is.numeric(weights) || any(weights < 0 | is.infinite(weights), na.rm = TRUE)) {
    fail("`weights` must be finite numbers, and none can be negative.")
  }
}

# A binomial response as glm() takes it: a matrix has successes and failures, and a proportion's weights are its
# trials. The result has the left side, and any weights that are still to be used.
binomial_response <- function(left, weights, data, env) {
  value <- if (!called(left) %in% c("cbind", "|")) evaluated(left, data, env)
  if (NCOL(value) == 2) {
    return(list(left = bquote(cbind(.(left)[, 1], .(left)[, 2])), weights = weights))
  }
  if (is.null(weights) || !is.numeric(value) || all(value %in% c(0, 1, NA))) {
    return(list(left = left, weights = weights))
  }
  successes <- value * evaluated(weights, data, env)
  if (length(bad <- which(abs(successes - round(successes)) > 1e-3 | value < 0 | value > 1))) {
    fail(
      "In row ", bad[1], ", ", label_of(left), " is ", format(value[bad[1]]), ", which with its weight makes ",
      format(successes[bad[1]]), " successes. It must be a proportion of a whole number of trials."
    )
  }
  list(left = bquote(cbind(round(.(left) * .(weights)), round((1 - .(left)) * .(weights)))), weights = NULL)
}
