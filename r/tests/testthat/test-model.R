test_that("the estimates are lme4's, under its names", {
  skip_if_not_installed("lme4")
  fit <- gaussian_fit()
  peer <- lme4::lmer(formula(fit), pupils)
  expect_named(fixef(fit), names(fixef(peer)))
  expect_lt(max(abs(fixef(fit) - fixef(peer)) / sqrt(diag(vcov(fit)))), 0.25)
  expect_equal(dimnames(ranef(fit)$school), dimnames(ranef(peer)$school))
  expect_gt(min(diag(cor(ranef(fit)$school, ranef(peer)$school))), 0.99)
  expect_equal(coef(fit)$school$z, ranef(fit)$school$z)
  expect_equal(as.data.frame(VarCorr(fit))[1:3], as.data.frame(VarCorr(peer))[1:3])
  expect_equal(sigma(fit), sigma(peer), tolerance = 0.02)
  expect_equal(predict(fit), predict(peer), tolerance = 0.02)
  expect_equal(residuals(fit), pupils$y - fitted(fit))
  expect_equal(nobs(fit), 240)
})

test_that("a proportion with weights is glmer's model", {
  skip_if_not_installed("lme4")
  fit <- binomial_fit()
  peer <- lme4::glmer(passed / n ~ z + flag + (1 | school), pupils, binomial, weights = n)
  expect_lt(max(abs(fixef(fit) - fixef(peer)) / sqrt(diag(vcov(fit)))), 0.25)
  expect_equal(fitted(fit), fitted(peer), tolerance = 0.01)
  expect_equal(mean(posterior_predict(fit, seed = 1)), mean(pupils$passed), tolerance = 0.02)
})

test_that("a Gaussian's weights divide its variance, as in lmer", {
  skip_if_not_installed("lme4")
  set.seed(2)
  data <- transform(pupils, y = z + rnorm(20)[school] + 5 * rnorm(240) / n)
  fit <- distsens(y ~ z + (1 | school), data, weights = n^2, workers = 0)
  peer <- lme4::lmer(y ~ z + (1 | school), data, weights = n^2)
  expect_equal(sigma(fit), sigma(peer), tolerance = 0.02)
  expect_equal(sd(as.matrix(fit)[, "z"]), sqrt(vcov(peer)[2, 2]), tolerance = 0.1)
  new <- data.frame(z = 0, n = c(1, 10))
  expect_equal(apply(posterior_predict(fit, new, re.form = NA, seed = 1), 2, sd)[1], sigma(peer), tolerance = 0.1)
  expect_equal(predict(fit, new["z"], re.form = NA), rep(fixef(fit)[[1]], 2), ignore_attr = TRUE)
})

test_that("a Cox model has coxph's coefficients, and survival curves", {
  skip_if_not_installed("survival")
  fit <- distsens(survival::Surv(time, status) ~ age + factor(sex), survival::lung, "cox", workers = 0)
  peer <- survival::coxph(survival::Surv(time, status) ~ age + factor(sex), survival::lung)
  expect_lt(max(abs(fixef(fit)[-1] - coef(peer)) / sqrt(diag(vcov(peer)))), 0.25)
  expect_equal(means(fit, times = c(180, 365))$mean, c(0.72, 0.41), tolerance = 0.06)
})

test_that("links, bounds, processes, memberships and serial errors reach Python", {
  data <- transform(pupils, other = rev(school), week = rep(1:12, 20), size = exp(y / 10))
  for (model in list(
    list(size ~ z, Gamma()),
    list(y | trunc(lb = -20) ~ z, gaussian()),
    list(y ~ z + (1 | school) + ar(week, gr = school), gaussian()),
    list(y ~ z + gp(x, k = 5) + (1 | mm(school, other, weights = cbind(n, x))), gaussian())
  )) {
    fit <- without_doubts_on_priors(distsens(model[[1]], data, model[[2]], workers = 0))
    expect_equal(family(fit)$link, model[[2]]$link)
    expect_equal(predict(fit, data[1:3, ], type = "response"), fitted(fit)[1:3], tolerance = 0.05)
  }
})

test_that("summaries are of the draws", {
  fit <- gaussian_fit()
  draws <- as_draws_df(fit)
  expect_equal(confint(fit, "log(x)", 0.8)[1, ], quantile(draws$`log(x)`, c(0.1, 0.9)), ignore_attr = TRUE)
  expect_equal(tidy(fit, effects = "fixed")$conf.high, unname(confint(fit, "beta_")[, 2]))
  expect_equal(glance(fit)$verdict, "ok")
  expect_output(print(fit), "Verdict: ok.*regioneast.*school: cor \\(Intercept\\), z.*Priors")
})

test_that("predictions are the draws of the coefficients and effects at each row", {
  fit <- gaussian_fit()
  population <- as.matrix(fit)[, names(fixef(fit))] %*% t(model.matrix(fit))
  expect_equal(posterior_epred(fit, re.form = NA), population, ignore_attr = TRUE)
  effects <- ranef(fit, draws = TRUE)$school[, "03", ]
  expected <- population[, 30] + effects %*% c(1, pupils$z[30])
  expect_equal(posterior_linpred(fit, newdata = pupils[30, ]), expected, ignore_attr = TRUE)
  expect_equal(posterior_epred(binomial_fit()), plogis(posterior_linpred(binomial_fit())))
  expect_equal(dim(posterior_predict(fit, pupils[1:3, ], ndraws = 10)), c(10, 3))
})

test_that("new rows may lack a value or name a new unit", {
  fit <- gaussian_fit()
  new <- data.frame(x = c(2, NA, 2), z = 1, region = "east", dose = "mid", school = c("01", "01", "new"))
  expect_error(predict(fit, new), "allow.new.levels")
  predicted <- predict(fit, new, allow.new.levels = TRUE)
  expect_equal(unname(is.na(predicted)), c(FALSE, TRUE, FALSE))
  expect_equal(predicted[3], predict(fit, new[-5], re.form = ~0)[3])
  expect_error(predict(fit, new, re.form = ~ (1 | school)), "all of a grouping's terms")
})

test_that("loo agrees with Python's, and bayesplot draws", {
  fit <- gaussian_fit()
  expect_equal(dim(log_lik(fit)), c(4000, 240))
  expect_equal(loo(fit)$estimates[[1]], sum(python("loo", fit)$table$elpd), tolerance = 1e-3)
  expect_s3_class(pp_check(fit), "ggplot")
  expect_s3_class(pp_check(fit, "stat_grouped", group = "dose"), "ggplot")
  expect_s3_class(bayesplot::mcmc_intervals(fit, pars = "log(x)"), "ggplot")
})

test_that("update refits, with notes as messages and progress if it is asked for", {
  data <- transform(pupils, y = replace(y, 1, NA))
  data$y[data$region == "east" & data$class == "a"] <- NA
  said <- capture_messages(
    fit <- update(gaussian_fit(), . ~ . + day + region * class, data = data, na.action = na.exclude, verbose = TRUE) |>
      without_doubts_on_priors()
  )
  expect_match(said, "was dropped", all = FALSE)
  expect_match(said, "100%", all = FALSE)
  expect_equal(nobs(fit), sum(!is.na(data$y)))
  expect_equal(unname(is.na(fitted(fit))), is.na(data$y))
  skip_if_not_installed("emmeans")
  skip_if_not_installed("coda")
  cells <- summary(emmeans::emmeans(fit, ~ region * class))
  expect_equal(is.na(cells$emmean), cells$region == "east" & cells$class == "a")
})

test_that("a saved fit works in a new process, and Ctrl-C is an R interrupt", {
  skip_on_os("windows")
  saveRDS(gaussian_fit(), file <- tempfile())
  printed <- run_script(c(
    sprintf("fit <- readRDS(%s)", deparse(file)),
    "cat(length(fixef(fit)), reticulate::py_available(), format(predict(fit)[[1]], digits = 12), '')",
    "data <- data.frame(y = rpois(4000, 2), a = 1:50, b = rep(1:40, each = 100))",
    "stop_soon <- function() system(sprintf('(sleep 3; kill -INT %d)', Sys.getpid()), wait = FALSE)",
    "long <- function() distsens(y ~ (1 | a) + (1 | b), data, poisson, draws = 1e5, workers = 0)",
    "stopped <- function(work) tryCatch({stop_soon(); work}, interrupt = function(condition) 'stopped ')",
    "cat(stopped(long()), stopped(Sys.sleep(60)), length(predict(fit)), '\\n', sep = '')"
  ), timeout = 120)
  expect_equal(printed, paste("6 FALSE", format(predict(gaussian_fit())[[1]], digits = 12), "stopped stopped 240"))
})

test_that("a process that Python starts, as for Ray, runs the same Python", {
  python_module()
  code <- c(
    "import subprocess, sys",
    "started = subprocess.check_output([sys.executable, '-c', 'import sys; print(sys.version)'], text=True).strip()"
  )
  names <- reticulate::py_run_string(paste(code, collapse = "\n"))
  expect_equal(names$started, reticulate::import("sys")$version)
})
