\name{distsens-questions}
\alias{distsens-questions}
\alias{effects.distsens}
\alias{means}
\alias{prediction_table}
\alias{joint}
\alias{pooled}
\alias{compare_fits}
\alias{variation}
\alias{derive}
\alias{residual_checks}
\alias{alternatives}
\alias{whatif}
\alias{derivatives}
\alias{part_worths}
\alias{importances}
\alias{willingness_to_pay}
\alias{shares}
\alias{tastes}
\alias{hit_rate}
\title{Ask a fit for what will be reported}
\description{
  Each calls the Python function of the same name, with its arguments, and gives its tables as data frames.
  \code{prediction_table} is Python's \code{predict}, \code{residual_checks} is its \code{residuals}, and
  \code{compare_fits} is its \code{compare}. Coefficients have R's names, as in \code{derive(fit, "exp(coef[regionsouth])")}.
}
\usage{
\method{effects}{distsens}(object, column, ..., values = NULL, at = NULL)
means(fit, columns = NULL, ..., at = NULL)
prediction_table(fit, newdata = NULL, ..., by = NULL, weights = NULL)
joint(fit, terms = NULL, ...)
pooled(fit, ...)
compare_fits(..., verbose = interactive())
variation(fit, ...)
derive(fit, expressions, ...)
residual_checks(fit, ...)
alternatives(fit, of = NULL, ..., verbose = interactive())
whatif(fit, changes = NULL, of = NULL, ..., verbose = interactive())
derivatives(fit, of)
part_worths(fit, ...)
importances(fit, ...)
willingness_to_pay(fit, ...)
shares(fit, ...)
tastes(fit, ...)
hit_rate(fit, ...)
}
\arguments{
  \item{fit, object}{A fit.}
  \item{column, columns}{Names of columns of the data.}
  \item{terms}{Factors or interactions, such as \code{"region:treated"}.}
  \item{values}{Values or levels to compare with the first of them.}
  \item{at}{A list of values for other columns, which every row is then given.}
  \item{newdata}{Rows to predict.}
  \item{by, weights}{Columns to average the predictions by, and the rows' weights in that average.}
  \item{expressions}{Arithmetic on the names of the parameters.}
  \item{of}{Expressions, or rows of a table that was made from this fit with \code{draws = TRUE}.}
  \item{changes}{A list of new values of hyperparameters, such as \code{list(coef.sd = 1)}.}
  \item{verbose}{Whether to show progress.}
  \item{\dots}{Further arguments of the Python function, such as \code{width}, \code{by} and \code{comparison}.
    For \code{compare_fits}, the fits too.}
}
\value{
  A data frame, or for \code{whatif} and \code{hit_rate} a list that holds several. That of \code{alternatives} has its
  conclusion in the attribute \code{sentence}.
}
