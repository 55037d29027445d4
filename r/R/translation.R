# Turns R's formulas and data into those that Python is given.
#
# R works out every variable. A variable stays in the formula as it is written if Python gets the same values from
# it, so that effects() can see through log(x). Any other goes as a column of R's values.
#
# A translation is an environment:
#   columns  by name, how to make each column of Python's table, for fitted or new rows
#   table    those columns, for the fitted rows
#   parts    the pieces of the coefficients' names, in Python and in R
#   names    Python's name for each variable
#   labels   by column, and in `unit_labels` by grouping variable, R's levels under Python's spelling of them

new_translation <- function(model, env, contrasts, binary) {
  parts <- data.frame(python = "Intercept", r = "(Intercept)", variable = "")
  state <- list(columns = list(), table = list(), done = list(), names = character(), contrasts = list())
  state[c("labels", "unit_labels")] <- list(list())
  list2env(c(model, state, list(parts = parts, env = env, given_contrasts = contrasts, binary = binary)))
}

translated_formula <- function(formula, translation) {
  is_matrix <- function(label) NCOL(translation$frame[[label]]) > 1
  is_wide <- function(label) is_matrix(label) || !is.numeric(unclass_times(translation$frame[[label]]))
  visit <- function(variable, role) translated_variable(variable, role, translation)
  if (length(attr(formula, "parameters"))) {
    return(spelled(map_formula(formula, visit)))
  }
  formula <- with_split_bars(formula, is_wide)
  is_sum <- function(label) is_matrix(label) && called(visit(str2lang(label), "term")) == "("
  formula[[length(formula)]] <- with_expanded_powers(formula[[length(formula)]], is_sum)
  spelled(map_formula(formula, visit))
}

unclass_times <- function(value) if (is.factor(value)) value else unclass(value)

translated_variable <- function(variable, role, translation) {
  label <- label_of(variable)
  key <- paste(role, label)
  if (is.null(translation$done[[key]])) {
    value <- translation$frame[[label]]
    translation$done[[key]] <- if (role == "response" && is.factor(value) && translation$binary) {
      # As in glm(), the first level is failure and every other is success.
      add_column(translation, label, variable, as.integer(as.integer(value) > 1), role)
    } else if (role == "response" && is.factor(value)) {
      add_column(translation, label, variable, as.ordered(value), role)
    } else {
      as_written(variable, role, translation) %||% as_columns(variable, role, translation)
    }
  }
  translation$done[[key]]
}

# The variable as a call that Python works out to R's values, or NULL if there is none.
as_written <- function(variable, role, translation) {
  label <- label_of(variable)
  sources <- intersect(all.vars(variable), names(translation$data))
  columns <- translation$data[sources]
  if (!is.call(variable) || !length(sources) || any(vapply(columns, NCOL, 1L) > 1)) {
    return(NULL)
  }
  columns[] <- lapply(columns, function(column) if (is.character(column)) factor(column) else column)
  if (any(vapply(columns, function(column) is.factor(column) && is.null(labels_in_python(column)), TRUE))) {
    return(NULL)
  }
  calls <- lapply(unique(list(variable, translation$predvars[[label]])), with_constants, sources, translation$env)
  agreed <- first_agreeing(calls, columns, label, role, translation)
  for (name in if (!is.null(agreed)) sources) {
    add_column(translation, name, as.name(name), columns[[name]], role)
  }
  agreed
}

# Puts the numbers and labels that a call takes from the formula's environment into it.
with_constants <- function(call, sources, env) {
  values <- lapply(stats::setNames(nm = setdiff(all.vars(call), sources)), get0, env)
  if (identical(values[["pi"]], pi)) values[["pi"]] <- NULL
  values <- Filter(function(value) is.atomic(value) && length(value) %in% 1:100, values)
  do.call(substitute, list(call, lapply(values, as.vector)))
}

as_columns <- function(variable, role, translation) {
  label <- label_of(variable)
  value <- translation$frame[[label]]
  recipe <- translation$predvars[[label]]
  if (NCOL(value) > 1) {
    return(as_sum_of_columns(value, recipe, label, role, translation))
  }
  name <- add_column(translation, label, recipe, value, role)
  column <- translation$table[[as.character(name)]]
  if (!is.factor(column) && !is.logical(column)) {
    note_names(translation, label, as.character(name), as.character(name), label)
    if (role == "group") note_numbered_units(translation, label, value)
    return(name)
  }
  if (role == "group" && !is.null(translation$labels[[as.character(name)]])) {
    translation$names[[label]] <- as.character(name)
    translation$unit_labels[[label]] <- translation$labels[[as.character(name)]]
    return(name)
  }
  rows <- which(!duplicated(column))
  columns <- as_frame(stats::setNames(list(column[rows]), as.character(name)))
  first_agreeing(list(name), columns, label, role, translation, rows) %||%
    fail("The contrasts of ", label, " are too many to pass on. Use contr.sum, contr.helmert or contr.poly.")
}

as_sum_of_columns <- function(value, recipe, label, role, translation) {
  if (role != "term") fail(label, " has ", ncol(value), " columns, where the model takes one.")
  labels <- paste0(label, colnames(value) %||% seq_len(ncol(value)))
  names <- lapply(seq_along(labels), function(number) {
    add_column(translation, labels[number], bquote(.(recipe)[, .(number)]), value[, number], role)
  })
  note_names(translation, label, label, vapply(names, as.character, ""), labels)
  call("(", added(names))
}

# Gives the column's name in Python. Labels that Python would merge or take for missing, such as "NA", are quoted.
add_column <- function(translation, label, recipe, value, role) {
  name <- gsub("`", "", label, fixed = TRUE)
  if (is.null(translation$columns[[name]])) {
    labels <- if (is.factor(value)) labels_in_python(value)
    quoted <- is.factor(value) && is.null(labels)
    translation$labels[[name]] <- labels
    translation$columns[[name]] <- list(recipe = recipe, is_factor = is.factor(value), quoted = quoted)
    translation$table[[name]] <- if (quoted) with_quotes(value) else value
  }
  translation$columns[[name]]$roles <- union(translation$columns[[name]]$roles, role)
  as.name(name)
}

# A factor's levels, named by Python's spelling of them. NULL if that does not keep them all apart.
labels_in_python <- function(value) {
  every_level <- as_frame(list(x = structure(seq_len(nlevels(value)), levels = levels(value), class = "factor")))
  reading <- python("reading", "x", every_level, expected_values(every_level$x))
  if (!is.null(reading)) stats::setNames(levels(value), reading$levels)
}

with_quotes <- function(value) structure(value, levels = quoted_labels(levels(value)))

quoted_labels <- function(labels) paste0("'", ifelse(is.na(labels), "<NA>", labels), "'")

expected_values <- function(value) {
  if (is.factor(value)) value <- as.integer(value) - 1L
  as.data.frame(matrix(as.double(value), NROW(value)))
}

# The first of the calls, as it is or with its contrasts stated, that has R's values and R's contrasts in Python.
first_agreeing <- function(calls, columns, label, role, translation, rows = NULL) {
  value <- translation$frame[[label]]
  contrasts <- if (role == "term") contrasts_of(value, translation$given_contrasts[[label]], label)
  if (!is.null(contrasts)) translation$contrasts[[label]] <- contrasts
  if (is.logical(value)) value <- factor(value)
  expected <- expected_values(if (is.null(rows)) value else value[rows])
  for (call in with_contrasts(calls, contrasts)) {
    reading <- python("reading", spelled(call), columns, expected, contrasts = if (length(contrasts)) c(contrasts))
    if (is_same_kind(reading, translation$frame[[label]], contrasts)) {
      note_reading(translation, label, role, reading, value, contrasts)
      return(call)
    }
  }
  NULL
}

# Python holds a comparison as the numbers 0 and 1, which are its treatment contrasts.
is_same_kind <- function(reading, value, contrasts) {
  if (is.null(reading)) {
    FALSE
  } else if (!is.null(reading$levels)) {
    is.factor(value) || is.logical(value)
  } else if (is.logical(value)) {
    is.null(contrasts) || identical(c(contrasts), c(0, 1))
  } else {
    !is.factor(value)
  }
}

with_contrasts <- function(calls, contrasts) {
  if (is.null(contrasts)) {
    return(calls)
  }
  is_that_of <- function(kind) {
    known <- tryCatch(get(kind, asNamespace("stats"))(nrow(contrasts)), error = function(error) NULL)
    isTRUE(all.equal(c(known), c(contrasts)))
  }
  kind <- Find(is_that_of, paste0("contr.", c("treatment", "sum", "poly", "helmert", "SAS")))
  stated <- if (is.null(kind)) as.call(c(quote(c), as.list(c(contrasts)))) else as.name(kind)
  c(calls, lapply(calls, function(factor) call("C", factor, stated)))
}

note_reading <- function(translation, label, role, reading, value, contrasts) {
  if (role == "group") {
    translation$names[[label]] <- reading$name
    if (length(reading$levels)) translation$unit_labels[[label]] <- stats::setNames(levels(value), reading$levels)
    return()
  }
  indexed <- function(index) paste0(reading$name, "[", unlist(index), "]")
  if (!is.null(reading$levels)) {
    columns <- if (is.null(contrasts)) levels(value)[-1] else colnames(contrasts) %||% seq_len(ncol(contrasts))
    in_python <- indexed(c(reading$levels, reading$contrasts))
    in_r <- paste0(label, c(levels(value), columns))
  } else if (is.factor(value)) {
    in_python <- c(reading$name, indexed(c("FALSE", "TRUE")))
    in_r <- paste0(label, c("TRUE", "FALSE", "TRUE"))
  } else if (NCOL(value) > 1) {
    in_python <- indexed(seq_len(ncol(value)))
    in_r <- paste0(label, colnames(value) %||% seq_len(ncol(value)))
  } else {
    in_python <- if (reading$matrix) indexed(1) else reading$name
    in_r <- label
  }
  note_names(translation, label, reading$name, in_python, in_r)
}

# Python labels such units by their numbers, which for dates are not R's labels.
note_numbered_units <- function(translation, label, value) {
  units <- sort(unique(value))
  numbers <- sprintf("%.15g", as.numeric(units))
  translation$unit_labels[[label]] <- stats::setNames(as.character(units), numbers)
}

note_names <- function(translation, label, name, in_python, in_r) {
  if (is.na(translation$names[label])) translation$names[[label]] <- name
  translation$parts <- rbind(translation$parts, data.frame(python = in_python, r = in_r, variable = label))
}

# Python's table for new rows. A grouping's column may be absent, and a row with no weight has the weight one.
new_table <- function(fit, newdata) {
  if (is.null(newdata)) {
    return(fit$table)
  }
  newdata <- as.data.frame(newdata)
  columns <- Filter(Negate(is.null), Map(new_column, fit$columns, names(fit$columns), list(newdata), list(fit)))
  as_frame(c(columns, list("(row)" = seq_len(nrow(newdata)))))
}

new_column <- function(column, name, newdata, fit) {
  roles <- setdiff(column$roles, c("response", "outcome"))
  is_there <- all(intersect(all.vars(column$recipe), names(fit$data)) %in% names(newdata))
  if (name == weights_column && length(roles)) {
    has_weights <- is_there && any(all.vars(column$recipe) %in% names(newdata))
    return(if (has_weights) evaluated(column$recipe, newdata, environment(fit$formula)) else rep(1, nrow(newdata)))
  }
  if (!length(roles) || (!is_there && all(roles %in% c("group", "optional")))) {
    return(NULL)
  }
  value <- evaluated(column$recipe, newdata, environment(fit$formula))
  check_length(value, name, nrow(newdata))
  if (column$is_factor && !is.factor(value)) value <- factor(value)
  if (column$quoted) with_quotes(value) else value
}
