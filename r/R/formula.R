# Walks a formula, to find or replace its variables: what stands between its operators, such as x or log(x).
#
# `visit(variable, role)` gives each one's replacement. The role is "term", "group" (it names units), "by" (of a
# smooth), "number" (an offset, or a smooth's x), "response", "outcome" (what else only fitted rows have), or
# "optional" (what new rows may have).

operators <- c("+", "-", "*", "/", ":", "%in%", "(")
addition_roles <- c(trials = "number", se = "optional", weights = "outcome", cens = "outcome", trunc = "number")

called <- function(x) if (is.call(x)) sub(".*::", "", deparse1(x[[1]])) else ""

is_bar <- function(x) called(x) %in% c("|", "||")

without_brackets <- function(x) if (called(x) == "(") without_brackets(x[[2]]) else x

added <- function(terms) Reduce(function(left, right) call("+", left, right), terms)

map_arguments <- function(x, change, positions = seq_along(x)[-1]) {
  for (position in positions) x[[position]] <- change(x[[position]])
  x
}

map_formula <- function(formula, visit) {
  if (length(formula) == 3) formula[[2]] <- map_response(without_brackets(formula[[2]]), visit)
  right <- formula[[length(formula)]]
  parameters <- attr(formula, "parameters")
  formula[[length(formula)]] <- if (length(parameters)) map_curve(right, visit, parameters) else map_terms(right, visit)
  formula
}

map_response <- function(x, visit) {
  switch(called(x),
    "|" = call("|", map_response(x[[2]], visit), map_additions(x[[3]], visit)),
    mvbind = map_arguments(x, function(column) visit(column, "response")),
    cbind = map_arguments(x, function(column) visit(column, "outcome")),
    Surv = map_survival(x, visit),
    visit(x, "response")
  )
}

# The time of entry, which comes first of three, is needed in new rows too.
map_survival <- function(x, visit) {
  roles <- utils::tail(c("number", "outcome", "outcome"), length(x) - 1)
  for (position in seq_along(roles)) x[[position + 1]] <- visit(x[[position + 1]], roles[position])
  x
}

map_additions <- function(x, visit) {
  if (called(x) %in% c("+", "|")) {
    return(map_arguments(x, function(addition) map_additions(addition, visit)))
  }
  role <- addition_roles[sub("^resp_", "", called(x))]
  if (is.na(role)) {
    return(x)
  }
  columns <- setdiff(seq_along(x)[-1], which(names(x) %in% c("sigma", "scale")))
  map_arguments(x, function(column) if (length(all.vars(column))) visit(column, role[[1]]) else column, columns)
}

map_terms <- function(x, visit, role = "term") {
  within <- function(part) map_terms(part, visit, role)
  name <- called(x)
  if (is.numeric(x) || identical(x, quote(.))) {
    x
  } else if (is_bar(x)) {
    terms <- if (is_bar(x[[2]])) map_arguments(x[[2]], within, 2) else within(x[[2]]) # (1 | p | g) has a label
    call(name, terms, map_terms(x[[3]], visit, "group"))
  } else if (name %in% c(operators, "ar1") || is_structure(x)) {
    map_arguments(x, if (name == "ar1") function(part) map_terms(part, visit, "group") else within)
  } else {
    switch(name,
      "^" = map_arguments(x, within, 2),
      gr = map_arguments(x, within, 2),
      ar = map_arguments(x, function(part) map_terms(part, visit, "group"), column_arguments(x)),
      mm = map_members(x, visit),
      offset = map_arguments(x, function(part) visit(part, "number")),
      s = ,
      gp = map_smooth(x, visit),
      visit(x, role)
    )
  }
}

is_structure <- function(x) called(x) %in% c("us", "diag") && is_bar(x[[2]])

# The positions of a call's arguments that have no name.
unnamed <- function(x) setdiff(seq_along(x)[-1], which(nzchar(names(x))))

column_arguments <- function(x) setdiff(seq_along(x)[-1], which(names(x) %in% c("p", "cov")))

map_members <- function(x, visit) {
  x <- map_arguments(x, function(member) visit(member, "group"), unnamed(x))
  if (!is.null(x$weights)) x$weights <- map_arguments(x$weights, function(weight) visit(weight, "number"))
  x
}

map_smooth <- function(x, visit) {
  x <- map_arguments(x, function(input) visit(input, "number"), unnamed(x))
  if (!is.null(x$by)) x$by <- visit(x$by, "by")
  x
}

variables_of <- function(formula) {
  variables <- list()
  map_formula(formula, function(variable, role) {
    variables[[length(variables) + 1]] <<- list(expression = variable, label = label_of(variable), role = role)
    variable
  })
  variables
}

# As R names it in a model matrix.
label_of <- function(variable) deparse1(variable, backtick = TRUE)

# Changes each of the terms that a right side adds. One that becomes NULL is dropped.
map_summands <- function(x, change) {
  if (!called(x) %in% c("+", "-") || length(x) == 2) {
    return(change(x))
  }
  left <- map_summands(x[[2]], change)
  if (called(x) == "-") {
    return(call("-", left %||% 1, x[[3]]))
  }
  added(c(left, map_summands(x[[3]], change)))
}

is_smooth <- function(x) called(x) %in% c("s", "gp")

is_unit_term <- function(x) is_bar(without_brackets(x)) || is_structure(x) || called(x) == "ar1"

# The terms (x | g) of a formula, without their brackets.
unit_terms <- function(formula) {
  bars <- list()
  map_summands(formula[[length(formula)]], function(term) {
    if (is_unit_term(term)) bars <<- c(bars, if (called(term) == "(") without_brackets(term) else term[[2]])
    term
  })
  bars
}

# The right side without unit terms. A smooth leaves its variables.
population_formula <- function(formula) {
  side <- map_summands(formula[[length(formula)]], function(term) {
    if (is_smooth(term)) {
      return(added(c(as.list(term)[unnamed(term)], term$by)))
    }
    if (!is_unit_term(term) && called(term) != "ar") term
  })
  stats::as.formula(call("~", side %||% 1), environment(formula))
}

# The groupings that g, a:b or a/b stands for. Each has lme4's name, in which a/b gives b:a, and its variables in
# the order that they are written, with their positions in that name.
groupings_of <- function(x) {
  x <- without_brackets(x)
  if (called(x) == "gr") {
    return(groupings_of(x[[2]]))
  }
  if (called(x) == "mm") {
    return(list())
  }
  if (!called(x) %in% c("/", ":")) {
    return(list(list(written = label_of(x), shown = label_of(x))))
  }
  outer <- groupings_of(x[[2]])
  last <- outer[[length(outer)]]
  inner <- groupings_of(x[[3]])[[1]]
  written <- c(last$written, inner$written)
  if (called(x) == "/") {
    c(outer, list(list(written = written, shown = c(inner$shown, last$shown))))
  } else {
    list(list(written = written, shown = c(last$shown, inner$shown)))
  }
}

# A dot stands for every column that the left side does not use.
without_dot <- function(formula, data) {
  if (!"." %in% all.vars(formula[[3]])) {
    return(formula)
  }
  if (is.null(names(data))) fail("A . in the formula stands for the other columns of `data`, so give `data`.")
  others <- lapply(setdiff(names(data), all.vars(formula[[2]])), as.name)
  formula[[3]] <- do.call(substitute, list(formula[[3]], list(. = call("(", added(others) %||% 1))))
  formula
}

# In lme4, || parts the terms and leaves the columns of each correlated. Python's parts every column.
with_split_bars <- function(formula, is_wide) {
  formula[[length(formula)]] <- map_summands(formula[[length(formula)]], function(term) {
    bar <- without_brackets(term)
    if (called(bar) != "||" || !has_variable(bar[[2]], is_wide)) {
      return(term)
    }
    terms <- stats::terms(stats::as.formula(call("~", bar[[2]])))
    sides <- lapply(attr(terms, "term.labels"), function(label) call("+", 0, str2lang(label)))
    added(lapply(c(if (attr(terms, "intercept")) 1, sides), function(side) call("(", call("|", side, bar[[3]]))))
  })
  formula
}

has_variable <- function(x, test) any(vapply(variables_of(call("~", x)), function(one) test(one$label), TRUE))

# A matrix goes to Python as the sum of its columns, which a power or a nesting would multiply by each other.
with_expanded_powers <- function(x, is_matrix) {
  if (called(x) %in% c("^", "/", "%in%") && has_variable(x, is_matrix)) {
    labels <- attr(stats::terms(stats::as.formula(call("~", x))), "term.labels")
    call("(", added(lapply(labels, str2lang)))
  } else if (called(x) %in% c(operators, "~", "|", "||")) {
    map_arguments(x, function(part) with_expanded_powers(part, is_matrix))
  } else {
    x
  }
}
