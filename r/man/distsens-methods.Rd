\name{distsens-methods}
\alias{distsens-methods}
\alias{fixef}
\alias{ranef}
\alias{VarCorr}
\alias{tidy}
\alias{glance}
\alias{as_draws}
\alias{as_draws_df}
\alias{log_lik}
\alias{posterior_epred}
\alias{posterior_linpred}
\alias{posterior_predict}
\alias{loo}
\alias{kfold}
\alias{loo_compare}
\alias{pp_check}
\alias{summary.distsens}
\alias{fixef.distsens}
\alias{ranef.distsens}
\alias{VarCorr.distsens}
\alias{confint.distsens}
\alias{predict.distsens}
\alias{residuals.distsens}
\alias{tidy.distsens}
\alias{posterior_epred.distsens}
\alias{posterior_linpred.distsens}
\alias{posterior_predict.distsens}
\alias{log_lik.distsens}
\alias{loo.distsens}
\alias{kfold.distsens}
\alias{pp_check.distsens}
\title{Methods for a fit}
\description{
  A fit answers to the generics of lme4, rstantools, posterior, loo, bayesplot and broom, which this package exports
  again. An estimate is a posterior mean, and an interval is central. \code{print}, \code{coef}, \code{vcov},
  \code{sigma}, \code{nobs}, \code{fitted}, \code{update}, \code{glance}, \code{as_draws} and \code{as.matrix} work
  too, and so do the packages emmeans, marginaleffects and modelsummary. \code{emmeans(..., epred = TRUE)} averages
  the expected response, with any extra zeros.
}
\usage{
\method{summary}{distsens}(object, width = 0.95, ...)
\method{fixef}{distsens}(object, ...)
\method{ranef}{distsens}(object, draws = FALSE, seed = 1, ...)
\method{VarCorr}{distsens}(x, sigma = 1, ...)
\method{confint}{distsens}(object, parm, level = 0.95, ...)
\method{predict}{distsens}(object, newdata = NULL, re.form = NULL,
  type = c("link", "response"), allow.new.levels = FALSE, se.fit = FALSE, ...)
\method{residuals}{distsens}(object, type = c("response", "quantile"), seed = 1, ...)
\method{tidy}{distsens}(x, effects = c("fixed", "ran_pars"), conf.int = TRUE,
  conf.level = 0.95, exponentiate = FALSE, ...)
\method{posterior_epred}{distsens}(object, newdata = NULL, re.form = NULL,
  ndraws = NULL, ...)
\method{posterior_linpred}{distsens}(object, transform = FALSE, newdata = NULL,
  re.form = NULL, ndraws = NULL, ...)
\method{posterior_predict}{distsens}(object, newdata = NULL, re.form = NULL,
  ndraws = NULL, seed = NULL, ...)
\method{log_lik}{distsens}(object, seed = 1, ...)
\method{loo}{distsens}(x, by = NULL, refit = FALSE, seed = 1, ...)
\method{kfold}{distsens}(x, K = 10, by = NULL, ..., verbose = interactive())
\method{pp_check}{distsens}(object, type = "dens_overlay", ndraws = NULL, seed = 1, ...)
}
\arguments{
  \item{object, x}{A fit.}
  \item{width, level, conf.level}{The chance that an interval holds.}
  \item{draws}{Whether to give, for each grouping, an array of draws by units by terms.}
  \item{seed}{For the random effects, which are drawn again when they are needed, and for new outcomes.
    \code{posterior_predict} follows \code{set.seed} unless it is given.}
  \item{sigma}{Not used.}
  \item{parm}{Names or positions of parameters, or \code{"beta_"} for the fixed effects.}
  \item{newdata}{Rows to predict. One that lacks a value gets \code{NA}.}
  \item{re.form}{\code{NULL} for all random effects, \code{NA} for none, or a formula with those of some groupings.}
  \item{type}{The scale of a prediction, the kind of residual, or bayesplot's plot without its \code{ppc_}.}
  \item{allow.new.levels}{Whether a unit that the fit never saw gets effects of zero. The matrices of draws always take
    such a unit from the population.}
  \item{se.fit}{Whether to give the posterior sds too.}
  \item{effects, conf.int, exponentiate}{As in broom.mixed.}
  \item{ndraws}{How many draws to keep. Predictions use 4,000 at most.}
  \item{transform}{Whether to apply the inverse link.}
  \item{by}{A grouping whose units are left out whole.}
  \item{refit}{Whether to fit again without each row or unit whose weights are unreliable.}
  \item{K}{The number of folds.}
  \item{verbose}{Whether to show progress.}
  \item{\dots}{For \code{pp_check}, arguments of the plot.}
}
\details{
  Where it can, \code{log_lik} integrates a row's random effects out given the other rows, which keeps
  \code{loo} reliable for small units. \code{VarCorr} is made of the means of the sds and correlations.
}
