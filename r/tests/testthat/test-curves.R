test_that("a curve has nlme's estimates, and predicts along itself", {
  trees <- as.data.frame(datasets::Orange)
  days <- 365
  fit <- without_doubts_on_priors(distsens(
    circumference ~ SSlogis(age / days, Asym, xmid, scal), trees,
    nonlinear = list(Asym = ~ 1 + (1 | Tree), xmid + scal ~ 1), workers = 0
  ))
  peer <- nlme::nlme(
    circumference ~ SSlogis(age / 365, Asym, xmid, scal), trees,
    fixed = Asym + xmid + scal ~ 1, random = Asym ~ 1 | Tree, start = c(190, 2, 1)
  )
  expect_named(fixef(fit), paste0(names(fixef(peer)), "_(Intercept)"))
  expect_lt(max(abs(fixef(fit) - fixef(peer)) / sqrt(diag(vcov(fit)))), 0.5)
  expect_equal(coef(fit)$Tree[rownames(coef(peer)), "Asym_(Intercept)"], coef(peer)$Asym, tolerance = 0.03)
  draws <- fit$draws
  expected <- draws[, "Asym_(Intercept)"] * plogis((2 - draws[, "xmid_(Intercept)"]) / draws[, "scal_(Intercept)"])
  expect_equal(unname(predict(fit, data.frame(age = 730), re.form = NA)), mean(expected))
  expect_output(print(fit), "Asym ~1 + (1 | Tree)", fixed = TRUE)
  expect_error(distsens(circumference ~ a * exp(k * age), trees, nonlinear = a ~ 1), "Add k ~ 1")
})

test_that("several responses have a column each", {
  fit <- without_doubts_on_priors(distsens(
    list(y ~ log(x) + region + (1 | p | school), passed ~ flag + (1 | p | school)), pupils, list(gaussian(), poisson()),
    workers = 0
  ))
  expect_true(all(c("y_regioneast", "passed_flagTRUE") %in% names(fixef(fit))))
  expect_named(ranef(fit)$school, c("y_(Intercept)", "passed_(Intercept)"))
  expect_equal(dim(VarCorr(fit)$school), c(2, 2))
  expect_equal(colMeans(fitted(fit)), colMeans(pupils[c("y", "passed")]), tolerance = 0.02)
  expect_equal(unname(residuals(fit) + fitted(fit)), unname(as.matrix(pupils[c("y", "passed")])))
  expect_equal(exp(posterior_linpred(fit)[, , "passed"]), posterior_epred(fit)[, , "passed"])
  expect_equal(dim(posterior_predict(fit, ndraws = 5)), c(5, 240, 2))
  expect_equal(dim(residuals(fit, "quantile")), c(240, 2))
  expect_equal(effects(fit, "x")$response, c("y", "passed"))
})

test_that("mvbind() and a label reach Python as they are written", {
  model <- translated(mvbind(y, log(x)) ~ region + (z | p | school))
  expect_equal(model$options$formula, "mvbind(y, log(x)) ~ region + (z | p | school)")
  model <- translated(mvbind(y, z) | weights(x) ~ s(x))
  expect_equal(model$options$formula, "mvbind(y, z) | weights(x) ~ s(x)")
})
