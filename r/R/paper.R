# What goes into a paper.

# Python's table(), under a name that does not mask R's.
model_table <- function(..., width = NULL, format = "markdown", labels = NULL, exponentiate = FALSE) {
  sources <- list(...)
  if (length(sources) == 1 && is.list(sources[[1]]) && !is.object(sources[[1]])) sources <- sources[[1]]
  headings <- if (any(nzchar(names(sources)))) as.list(names(sources))
  names <- do.call(rbind, lapply(Filter(function(source) inherits(source, "distsens"), sources), `[[`, "dictionary"))
  shown <- ifelse(names$r %in% names(labels), unlist(labels)[names$r], names$r)
  labels <- c(stats::setNames(as.list(shown), names$python), as.list(labels))
  options <- list(
    width = width, format = format, names = headings, exponentiate = exponentiate,
    labels = if (length(labels)) labels[!duplicated(names(labels))]
  )
  as_text(do.call(python, c(list("table"), lapply(unname(sources), with_own_labels), options)))
}

# A table is printed with the names that its quantities have in R, which the user may have changed.
with_own_labels <- function(source) {
  if (!is.data.frame(source)) {
    return(source)
  }
  if (is.null(attr(source, "arrow")) || is.null(source[["quantity"]])) {
    fail("Give a table with all its columns, as effects(), derive() or alternatives() made it.")
  }
  c(table_to_python(source), list(labels = as.list(as.character(source$quantity))))
}

methods_text <- function(fit, alternatives = NULL, ..., verbose = interactive()) {
  text <- ask("methods_text", fit, if (!is.null(alternatives)) with_own_labels(alternatives), ..., .verbose = verbose)
  text <- gsub(paste0("`?", escaped(weights_column), "`?"), deparse1(fit$call$weights), text)
  if (length(fit$na.action)) { # R removed them, so the run has no record of them
    left_out <- sprintf("\\1 Rows with missing values were left out (%d). ", length(fit$na.action))
    text <- sub("(using distsens \\S+) ", left_out, text)
  }
  as_text(text, wraps = TRUE)
}

as_text <- function(text, wraps = FALSE) structure(text, wraps = wraps, class = "distsens_text")

print.distsens_text <- function(x, ...) {
  writeLines(c(if (attr(x, "wraps")) strwrap(x) else x, ""))
  invisible(x)
}

write_report <- function(fit, file = "report.html", ..., verbose = interactive()) {
  invisible(ask("write_report", fit, path.expand(file), ..., .verbose = verbose))
}
