# Works out a model's variables as model.frame() does: on all rows, before `subset` and missing values remove any.

# `frame` has the value of each variable, by its label, and `data` has the columns that they are made of.
model_frame <- function(variables, data, env, subset, na.action) {
  expressions <- lapply(variables, `[[`, "expression")
  names(expressions) <- vapply(variables, `[[`, "", "label")
  expressions <- expressions[!duplicated(names(expressions))]
  values <- lapply(expressions, evaluated, data, env)
  count <- NROW(values[[1]])
  for (label in names(values)) check_length(values[[label]], label, count)
  row_names <- if (is.data.frame(data) && nrow(data) == count) attr(data, "row.names")
  kept <- kept_rows(as_frame(values, row_names, count), subset, na.action)
  rows <- kept$row
  frame <- as_frame(lapply(values, at_rows, rows), attr(kept, "row.names"))
  attr(frame, "na.action") <- attr(kept, "na.action")
  for (label in names(frame)) frame[[label]] <- with_used_levels(frame[[label]], label)
  list(
    frame = frame,
    data = source_columns(expressions, data, env, count, rows, attr(frame, "row.names")),
    predvars = lapply(Map(stats::makepredictcall, values, expressions), with_fixed_summaries, data, env, count)
  )
}

# A frame of the numbers of the rows, with their names and na.action's record of what it removed.
kept_rows <- function(frame, subset, na.action) {
  numbers <- replace(seq_len(nrow(frame)), !stats::complete.cases(frame), NA)
  kept <- as_frame(list(row = numbers), attr(frame, "row.names"))
  if (!is.null(subset)) kept <- kept[subset, , drop = FALSE]
  complete <- sum(!is.na(kept$row))
  if (complete < nrow(kept)) kept <- match.fun(na.action)(kept)
  if (!complete) fail("No row is left to fit. Check `subset`, and the missing values.")
  if (nrow(kept) != complete) fail("The model cannot have missing values. Use na.action = na.omit or na.exclude.")
  kept
}

at_rows <- function(column, rows) if (is.matrix(column)) column[rows, , drop = FALSE] else column[rows]

# A summary such as mean(x), or a constant from the environment, keeps for new rows the value that it was fitted with.
with_fixed_summaries <- function(x, data, env, count) {
  if (!is.call(x) || called(x) %in% c("function", "~", "$", "[[", "::", "with", "local")) {
    return(x)
  }
  for (position in seq_along(x)[-1]) {
    if (length(all.vars(x[[position]])) && !identical(x[[position]], quote(pi))) {
      value <- tryCatch(suppressWarnings(eval(x[[position]], data, env)), error = function(error) NULL)
      is_summary <- (is.numeric(value) || is.character(value)) && !is.object(value) && length(value) < min(count, 100)
      x[[position]] <- if (is_summary) value else with_fixed_summaries(x[[position]], data, env, count)
    }
  }
  x
}

evaluated <- function(expression, data, env) {
  value <- tryCatch(eval(expression, data, env), error = function(error) {
    fail("Cannot work out ", label_of(expression), ": ", conditionMessage(error))
  })
  if (inherits(value, "POSIXlt")) value <- as.POSIXct(value)
  if (!typeof(value) %in% c("double", "integer", "logical", "character")) {
    fail(label_of(expression), " is a ", class(value)[1], ", and not a column. Check its name, and `data`.")
  }
  value
}

check_length <- function(value, label, count) {
  if (NROW(value) != count) {
    fail(label, " has ", NROW(value), " values, but there are ", count, " rows. Make it a column of the data.")
  }
}

as_frame <- function(columns, row_names = NULL, count = NROW(columns[[1]])) {
  structure(columns, class = "data.frame", row.names = row_names %||% .set_row_names(count))
}

with_used_levels <- function(value, label) {
  if (is.character(value)) {
    return(factor(value))
  }
  if (!is.factor(value) || all(tabulate(value, nlevels(value)) > 0)) {
    return(value)
  }
  if (!is.null(attr(value, "contrasts"))) warn("The contrasts of ", label, " were dropped, as it has unused levels.")
  value[, drop = TRUE]
}

source_columns <- function(expressions, data, env, count, rows, row_names) {
  names <- unique(unlist(lapply(expressions, all.vars)))
  columns <- lapply(stats::setNames(nm = names), looked_up, data, env)
  columns <- lapply(columns, function(column) if (inherits(column, "POSIXlt")) as.POSIXct(column) else column)
  columns <- Filter(function(column) is.atomic(column) && NROW(column) == count, columns)
  as_frame(lapply(columns, at_rows, rows), row_names)
}

looked_up <- function(name, data, env) tryCatch(eval(as.name(name), data, env), error = function(error) NULL)

# The contrasts that R gives a factor or a logical. NULL if it is anything else, or has too many levels to be a term.
contrasts_of <- function(value, given, label) {
  if (is.logical(value) && !is.matrix(value)) value <- factor(value, c(FALSE, TRUE))
  if (!is.factor(value) || !nlevels(value) %in% 2:1001) {
    return(NULL)
  }
  if (is.matrix(given)) {
    stats::contrasts(value, ncol(given)) <- given
  } else if (!is.null(given)) {
    stats::contrasts(value) <- given
  }
  matrix <- stats::contrasts(value)
  if (ncol(matrix) != nlevels(value) - 1) {
    fail(label, " has ", nlevels(value), " levels and ", ncol(matrix), " contrasts. Make those numeric columns.")
  }
  matrix
}
