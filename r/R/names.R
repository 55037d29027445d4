# R's names for what Python has named: regionsouth:x for region[T.south]:x, and so on.

escaped <- function(text) gsub("([][{}()^$.|*+?\\\\])", "\\\\\\1", text)

# A pattern for any of the names, where it is a whole piece of a longer name such as coef.sd[a:b] or cov[a,b].
any_piece <- function(names) {
  longest_first <- names[order(-nchar(names))]
  paste0("(?<![^[,:])(?:", paste(escaped(longest_first), collapse = "|"), ")(?![^],:])")
}

replace_pieces <- function(text, from, to) {
  known <- !is.na(text)
  used <- vapply(from, function(name) any(grepl(name, text, fixed = TRUE)), TRUE)
  if (any(used)) {
    matches <- gregexpr(any_piece(from[used]), text[known], perl = TRUE)
    regmatches(text[known], matches) <- lapply(regmatches(text[known], matches), function(one) to[match(one, from)])
  }
  text
}

# For the names of a model matrix's columns. R puts the variables of an interaction in the order of `variables`.
column_names <- function(names, parts, variables = character()) {
  vapply(names, FUN.VALUE = "", USE.NAMES = FALSE, function(name) {
    candidates <- parts[vapply(parts$python, grepl, TRUE, name, fixed = TRUE), ]
    pieces <- if (nrow(candidates)) regmatches(name, gregexpr(any_piece(candidates$python), name, perl = TRUE))[[1]]
    if (paste(pieces, collapse = ":") != name) {
      return(replace_pieces(name, candidates$python, candidates$r))
    }
    pieces <- candidates[match(pieces, candidates$python), ]
    paste(pieces$r[order(match(pieces$variable, variables))], collapse = ":")
  })
}

effect_names <- function(names, fit) with_predictor_first(column_names(names, fit$parts), fit)

inside_brackets <- function(names) sub("^[^[]*\\[(.*)\\]$", "\\1", names)

# The groupings of the formulas, by their names in Python.
named_groupings <- function(formulas, translation) {
  bars <- unlist(lapply(formulas, unit_terms))
  groupings <- as.list(unlist(lapply(bars, function(bar) groupings_of(bar[[3]])), recursive = FALSE))
  names(groupings) <- vapply(groupings, function(one) paste(translation$names[one$written], collapse = ":"), "")
  groupings[!duplicated(names(groupings))]
}

group_names <- function(fit, names) {
  shown <- vapply(fit$groupings, function(one) gsub("`", "", paste(one$shown, collapse = ":")), "")
  unname(ifelse(names %in% names(shown), shown[names], names))
}

# Python's labels of a grouping's units, as lme4 has them.
unit_names <- function(fit, group, units) {
  grouping <- fit$groupings[[group]]
  if (is.null(grouping) || !all(grouping$written %in% names(fit$unit_labels))) {
    return(units)
  }
  cells <- fit$frame[grouping$written]
  cells <- cells[!duplicated(if (length(cells) == 1) cells[[1]] else cells), , drop = FALSE]
  cells[] <- lapply(cells, as.character)
  in_python <- Map(function(labels, column) names(labels)[match(column, labels)], fit$unit_labels[names(cells)], cells)
  joined <- function(columns) do.call(paste, c(unname(columns), sep = ":"))
  names <- joined(cells[grouping$shown])[match(units, joined(in_python))]
  ifelse(is.na(names), units, names)
}

# Between the two languages, in the names of parameters and priors and in expressions on them.
in_r_names <- function(text, fit) replace_pieces(text, fit$dictionary$python, fit$dictionary$r)

in_python_names <- function(value, dictionary) {
  is_text <- is.character(value)
  if (is.data.frame(value) || !(is_text || is.list(value) || !is.null(names(value)))) {
    return(value)
  }
  if (is.list(value)) value[] <- lapply(value, in_python_names, dictionary)
  if (is_text) value[] <- replace_pieces(value, dictionary$r, dictionary$python)
  if (!is_text && !is.null(names(value))) names(value) <- replace_pieces(names(value), dictionary$r, dictionary$python)
  value
}

dictionary_of <- function(names, parts, terms) {
  names <- unique(names)
  data.frame(python = names, r = column_names(names, parts, rownames(attr(terms, "factors"))))
}
