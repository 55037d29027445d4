\name{distsens}
\alias{distsens}
\title{Fit a Bayesian mixed model}
\description{
  Fits a model that is written as for \code{lmer} or \code{glmer}. It warns unless the verdict on the computation is
  \code{ok}, and if the answer hangs on a default prior.
}
\usage{
distsens(formula, data = NULL, family = gaussian(), ..., subset, weights, offset,
  na.action = getOption("na.action", "na.omit"), contrasts = NULL,
  verbose = interactive())
}
\arguments{
  \item{formula}{As in lme4. It may also have \code{s()}, \code{ar1()}, \code{Surv()}, and brms's \code{gp()},
    \code{ar()}, \code{mm()}, \code{y | trials(n)}, \code{se()}, \code{cens()}, \code{trunc()} and \code{weights()}. For several responses it is
    \code{mvbind(y1, y2) ~ x}, or a list of formulas, and \code{family} may be a list too.}
  \item{data}{A data frame. A variable that it lacks is taken from the formula's environment.}
  \item{family}{A family object of R, brms or glmmTMB, or a name such as \code{"negbinomial"} or \code{"ordinal"}.}
  \item{\dots}{Arguments of the Python function \code{fit}, such as \code{draws}, \code{seed}, \code{workers},
    \code{device}, \code{zero = ~ x}, \code{dispersion = ~ x}, a curve's \code{nonlinear = list(a ~ 1 + (1 | g), b + c ~ 1)},
    and \code{priors = list(coef = list(dist = "normal", sd = c(x = 1)))}.}
  \item{subset, offset, na.action, contrasts}{As in \code{\link[stats]{lm}}.}
  \item{weights}{Under \code{gaussian} and \code{Gamma}, a row's variance is divided by its weight. The weights of a
    binomial proportion are its trials. Otherwise a row counts as many times as its weight.}
  \item{verbose}{Whether to show progress.}
}
\value{
  A fit, which has the methods in \link{distsens-methods} and can be saved with \code{saveRDS}. Its \code{verdict} is
  \code{"ok"}, \code{"doubtful"} or \code{"failed"}, and \code{reasons} says why.
}
\seealso{\link{distsens-questions}, \code{\link{install_python}}}
\examples{
\dontrun{
fit <- distsens(distance ~ age * Sex + (1 | Subject), nlme::Orthodont)
summary(fit)
}
}
