# lme4's side of default_priors.py: Wald intervals for the coefficients, and a profile interval for the sd.
# A value is inside the profile interval if the deviance, profiled there, is within a chi-square quantile of its least.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
path <- arguments[1]
truth <- as.numeric(arguments[3:4])

judge <- function(data) {
  sd <- data$sd[1]
  if (arguments[2] == "gaussian") {
    fit <- lmer(y ~ x + (1 | unit), data, control = lmerControl(calc.derivs = FALSE))
    covers <- abs(fixef(fit) - truth) < qnorm(0.95) * sqrt(diag(vcov(fit)))
    fit <- refitML(fit)
    least <- deviance(fit)
    deviance_at <- devfun2(fit)
    profiled <- optimize(function(sigma) deviance_at(c(sd, sigma)), c(0.2, 5))$objective
  } else {
    totals <- rowsum(cbind(data$y, 1 - data$y), 2 * data$unit + data$x)
    key <- as.integer(rownames(totals))
    counts <- data.frame(ones = totals[, 1], zeros = totals[, 2], x = key %% 2, unit = key %/% 2)
    fit <- glmer(cbind(ones, zeros) ~ x + (1 | unit), counts, family = binomial)
    covers <- abs(fixef(fit) - truth) < qnorm(0.95) * sqrt(diag(vcov(fit)))
    least <- -2 * as.numeric(logLik(fit))
    deviance_at <- getME(fit, "devfun")
    profiled <- minqa::bobyqa(fixef(fit), function(coef) deviance_at(c(sd, coef)), control = list(rhobeg = 0.1, rhoend = 1e-3))$fval
  }
  inside <- as.numeric(profiled - least < qchisq(0.9, 1))
  data.frame(coef = mean(covers), sd = if (sd > 0) inside else NA, zero = if (sd > 0) NA else inside)
}

sets <- read.csv(path)
found <- suppressWarnings(suppressMessages(lapply(split(sets, sets$set), judge)))
write.csv(do.call(rbind, found), path, row.names = FALSE)
