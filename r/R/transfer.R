# Values on their way to and from Python. Columns travel as raw bytes, and distsens/api/for_r.py is the other end.

to_python <- function(value) {
  if (inherits(value, "distsens")) {
    result_of(value)
  } else if (is.data.frame(value)) {
    table_to_python(value)
  } else if (inherits(value, "formula")) {
    spelled(value)
  } else if (is.null(value) || is.raw(value) || inherits(value, "python.builtin.object")) {
    value
  } else if (is.list(value)) {
    lapply(value, to_python)
  } else if (is.matrix(value)) {
    lapply(seq_len(nrow(value)), function(row) as.list(unname(value[row, ])))
  } else {
    plain <- if (is.factor(value)) as.character(value) else as.vector(unclass(value))
    if (length(value) == 1 && is.null(names(value))) plain else stats::setNames(as.list(plain), names(value))
  }
}

# A table of quantities goes back as it came, less any rows that have been left out since.
table_to_python <- function(frame) {
  origin <- attr(frame, "arrow")
  if (is.null(origin)) {
    return(list(.columns = lapply(frame, column_to_python)))
  }
  rows <- match(row_keys(frame), origin$keys)
  if (anyNA(rows)) fail("The figures in this table have been changed. Pass it as it was made, or some of its rows.")
  list(.arrow = origin$stream, rows = writeBin(rows - 1L, raw()))
}

row_keys <- function(frame) {
  keys <- frame[intersect(c("mean", "sd", "lower", "upper", "row", "alternative"), names(frame))]
  make.unique(do.call(paste, unname(keys)))
}

# Dates and times are numbers, as they are in a model matrix.
column_to_python <- function(values) {
  if (is.character(values)) values <- factor(values)
  if (inherits(values, "integer64")) values <- as.double(values)
  kind <- if (is.factor(values)) "factor" else typeof(values)
  column <- list(kind = kind, data = writeBin(as.vector(unclass(values)), raw()))
  if (is.factor(values)) column <- c(column, list(levels = as.list(enc2utf8(level_labels(values)))))
  c(column, ordered = is.ordered(values))
}

level_labels <- function(values) ifelse(is.na(levels(values)), "NA", levels(values))

from_python <- function(value) {
  if (!is.list(value) || inherits(value, "python.builtin.object")) {
    value
  } else if (".columns" %in% names(value)) {
    table_from_python(value)
  } else if (".array" %in% names(value)) {
    array_from_python(value)
  } else {
    value[[".list"]] %||% lapply(value, from_python)
  }
}

table_from_python <- function(table) {
  columns <- lapply(table$.columns, from_python)
  rows <- if (length(columns)) NROW(columns[[1]]) else 0L
  frame <- structure(columns, class = "data.frame", row.names = .set_row_names(rows))
  if (!is.null(table$arrow)) attr(frame, "arrow") <- list(stream = table$arrow, keys = row_keys(frame))
  structure(frame, sentence = table$sentence)
}

array_from_python <- function(array) {
  values <- readBin(array$.array, "double", length(array$.array) / 8)
  values[is.nan(values)] <- NA
  if (length(array$dim) > 1) dim(values) <- unlist(array$dim)
  if ("levels" %in% names(array)) {
    as.character(unlist(array$levels))[values + 1]
  } else if (isTRUE(array$logical)) {
    as.logical(values)
  } else {
    values
  }
}

# An expression as text, with every digit of its numbers.
spelled <- function(expression) {
  paste(trimws(deparse(expression, 500, backtick = TRUE, control = "digits17")), collapse = " ")
}
