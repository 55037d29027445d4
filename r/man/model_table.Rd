\name{model_table}
\alias{model_table}
\alias{methods_text}
\alias{write_report}
\title{Write fits up}
\description{
  \code{model_table} sets fits or tables of quantities side by side, with medians and intervals. \code{methods_text}
  gives a methods paragraph. \code{write_report} writes one HTML page of estimates, effects and checks.
}
\usage{
model_table(..., width = NULL, format = "markdown", labels = NULL, exponentiate = FALSE)
methods_text(fit, alternatives = NULL, ..., verbose = interactive())
write_report(fit, file = "report.html", ..., verbose = interactive())
}
\arguments{
  \item{\dots}{For \code{model_table}, fits or tables such as those of \code{effects} and \code{alternatives}, whose
    names become headings. Otherwise, further arguments of the Python function, such as \code{width}.}
  \item{width}{The chance that an interval holds. By default it is 0.95, or that of the tables.}
  \item{format}{\code{"markdown"}, \code{"latex"}, or \code{"html"}, which pastes into Word.}
  \item{labels}{New names for rows, as in \code{c(educ = "Years of school")}.}
  \item{exponentiate}{Whether to give the fixed effects as ratios.}
  \item{fit}{A fit.}
  \item{alternatives}{The table that \code{\link{alternatives}} gave. By default that is asked of the estimates.}
  \item{file}{The page's path.}
  \item{verbose}{Whether to show progress.}
}
\value{Text, which \code{writeLines} saves. \code{write_report} gives the page's path, invisibly.}
