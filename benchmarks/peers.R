# Runs one of the R peers on one core. `r_peers.py` starts it, and reads what it writes to OUT.
#
#   Rscript peers.R PEER MODEL FORMULA FAMILY DATA CAP_CPU_SECONDS OUT

given <- setNames(as.list(commandArgs(TRUE)), c("peer", "model", "formula", "family", "data", "cap", "out"))
data <- read.csv(given$data, stringsAsFactors = TRUE)
not_counted <- 0
cpu <- function() sum(proc.time()[1:2]) - not_counted
set.seed(1)

run_lme4 <- function() {
  formula <- as.formula(given$formula)
  if (given$family == "gaussian") lme4::lmer(formula, data) else lme4::glmer(formula, data, given$family)
}

# Stan writes each draw to OUT as it is made, so the run can be stopped at any time.
run_rstanarm <- function() {
  suppressMessages(library(rstanarm))
  stan_glmer(as.formula(given$formula), data, given$family,
             chains = 1, warmup = 150, iter = 10150, refresh = 1, seed = 1, sample_file = given$out)
}

# bayesm gives each unit an error variance, and lets a unit's covariates shift all its coefficients.
linear <- function(unit, y, columns, covariate = NULL) {
  units <- lapply(split(seq_along(y), unit), function(rows) list(y = y[rows], X = cbind(1, columns[rows, ])))
  Z <- cbind(rep(1, length(units)), if (!is.null(covariate)) tapply(covariate, unit, mean))
  list(units = length(units), burn_in = 100, most = 5000, sample = function(kept, mcmc) {
    fit <- bayesm::rhierLinearModel(list(regdata = units[kept], Z = Z[kept, , drop = FALSE]),
                                    list(nu = 6, V = diag(3)), mcmc)
    cbind(fit$Deltadraw, fit$Vbetadraw)
  })
}

# A unit has `y`, the chosen alternative of each task, and `X`, with a row for each alternative of each task.
# A draw is the mean and covariance of the whole population. Each component's weight, means and sds go to OUT.parts.
logit <- function(units, task_size, scale, ...) {
  width <- ncol(units[[1]]$X)
  prior <- list(ncomp = 1, nu = width + 3, V = scale * diag(width), mubar = rep(0, width), Amu = matrix(0.01))
  prior <- modifyList(prior, list(...))
  list(units = length(units), burn_in = 2000, most = 1e6, sample = function(kept, mcmc) {
    fit <- bayesm::rhierMnlRwMixture(list(lgtdata = units[kept], p = task_size), prior, mcmc)
    found <- lapply(seq_along(fit$nmix$compdraw), function(at) {
      weights <- fit$nmix$probdraw[at, ]
      means <- sapply(fit$nmix$compdraw[[at]], function(part) part$mu)
      covariances <- lapply(fit$nmix$compdraw[[at]], function(part) solve(tcrossprod(part$rooti)))
      gaps <- means - c(means %*% weights)
      whole <- Reduce(`+`, Map(`*`, weights, covariances)) + gaps %*% (weights * t(gaps))
      list(moments = c(means %*% weights, whole), parts = c(rbind(weights, means, sqrt(sapply(covariances, diag)))))
    })
    write.csv(t(sapply(found, `[[`, "parts")), paste0(given$out, ".parts"), row.names = FALSE)
    t(sapply(found, `[[`, "moments"))
  })
}

camera <- function(...) logit(lapply(split(data, data$id), function(unit) {
  list(y = unit$alt[unit$chosen == 1], X = as.matrix(unit[-(1:4)]))
}), 5, 13, ...)

# Our mixture learns its components' centre and scale, which bayesm must be told. They come from a short run with one
# component, whose time is not counted. Under this prior about three quarters of the variance is within components.
camera_mixture <- function() {
  one <- camera()
  moments <- colMeans(tail(one$sample(seq_len(one$units), list(R = 6000, keep = 10, nprint = 0)), 300))
  not_counted <<- cpu()
  write.csv(moments, paste0(given$out, ".moments"), row.names = FALSE)
  camera(ncomp = 3, a = rep(4, 3), nu = 24, Amu = matrix(0.5), mubar = moments[1:10],
         V = 0.75 * 13 * matrix(moments[-(1:10)], 10))
}

# A yes or no is a choice between a row and a row of zeros.
paired <- function(yes, columns) list(y = 2 - yes, X = kronecker(as.matrix(columns), c(1, 0)))

bayesm_model <- function() switch(given$model,
  cheese = linear(data$retailer, log(data$volume), cbind(log(data$price), data$disp)),
  households = linear(data$household, data$spend, cbind(data$price, data$promotion), data$income),
  camera = camera(),
  camera_negative = camera(SignRes = c(rep(0, 9), -1)),
  camera_mixture = camera_mixture(),
  bank = logit(lapply(split(data, data$id), function(unit) paired(unit$choice, unit[-(1:2)])), 2, 17),
  binary = logit(Map(function(visits, weeks, x1, x2) paired(1 * (1:weeks <= visits), cbind(rep(1, weeks), x1, x2)),
                     data$visits, data$weeks, data$x1, data$x2), 2, 0.3)
)

# bayesm cannot be stopped, so two short runs on a few units say how many sweeps fit under the cap.
run_bayesm <- function() {
  loadNamespace("bayesm")
  model <- bayesm_model()
  few <- seq_len(min(model$units, 60))
  trial <- function(sweeps) sum(system.time(model$sample(few, list(R = sweeps, nprint = 0)))[1:2])
  trial(5)
  prepared <- cpu()
  costs <- c(trial(5), trial(405)) * model$units / length(few)
  pace <- max(diff(costs), 1e-3) / 400
  sweeps <- max(100, min(model$most, floor((as.numeric(given$cap) - prepared - costs[1]) / pace)))
  keep <- ceiling(sweeps / 5000)
  began <- cpu()
  draws <- model$sample(seq_len(model$units), list(R = sweeps, keep = keep, nprint = 0))
  spent <- cpu() - began
  burn_in <- min(model$burn_in, sweeps / 2)
  sampling <- max(spent - costs[1], spent / 10) * (1 - burn_in / sweeps)
  write.csv(cbind(before = prepared + spent - sampling, sampling, tail(unclass(draws), -burn_in %/% keep)),
            given$out, row.names = FALSE)
}

invisible(get(paste0("run_", given$peer))())
