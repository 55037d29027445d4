test_that("emmeans agrees with means", {
  skip_if_not_installed("emmeans")
  skip_if_not_installed("coda")
  fit <- gaussian_fit()
  ours <- means(fit, "dose", balanced = TRUE, units = "typical")
  expect_equal(summary(emmeans::emmeans(fit, "dose"))$emmean, ours$q50)
  expect_equal(summary(emmeans::emmeans(fit, "dose", epred = TRUE))$emmean, ours$q50)
  ours <- means(binomial_fit(), "flag", balanced = TRUE, units = "typical")
  expect_equal(summary(emmeans::emmeans(binomial_fit(), "flag", type = "response"))[[2]], ours$q50, tolerance = 1e-6)
})

test_that("marginaleffects agrees with effects", {
  skip_if_not_installed("marginaleffects")
  skip_if_not_installed("collapse")
  expect_same <- function(theirs, ours) {
    expect_equal(sort(theirs$estimate), sort(ours$q50), tolerance = 1e-5)
    expect_equal(sort(theirs$conf.low), sort(ours$lower), tolerance = 1e-5)
  }
  fit <- gaussian_fit()
  expect_same(marginaleffects::avg_comparisons(fit, variables = "region"), effects(fit, "region", width = 0.95))
  fit <- binomial_fit()
  expect_same(marginaleffects::avg_slopes(fit, variables = "z"), effects(fit, "z", width = 0.95))
  expect_same(marginaleffects::avg_predictions(fit, variables = "flag"), means(fit, "flag", width = 0.95))
})

test_that("modelsummary makes a table", {
  skip_if_not_installed("modelsummary")
  skip_if_not_installed("broom")
  table <- modelsummary::modelsummary(list(gaussian_fit(), binomial_fit()), "data.frame", statistic = "conf.int")
  expect_equal(table[table$term == "flagTRUE", "(2)"][1], sprintf("%.3f", fixef(binomial_fit())[["flagTRUE"]]))
})

test_that("questions take R's names, and give data frames", {
  fit <- gaussian_fit()
  expect_equal(derive(fit, "2 * coef[regioneast] + coef[dose.L]")$mean, sum(fixef(fit)[c(4, 4, 5)]))
  expect_equal(variation(fit)$mean[1], attr(VarCorr(fit)$school, "stddev")[[1]])
  expect_true("coef[regioneast]" %in% whatif(fit, list("coef.sd[regioneast]" = 3))$table$parameter)
  by_class <- prediction_table(fit, pupils, by = "class")
  expect_equal(by_class$mean, as.vector(tapply(fitted(fit), pupils$class, mean)))
})

test_that("rows of a table with draws go back to Python", {
  fit <- gaussian_fit()
  table <- effects(fit, "region", draws = TRUE)
  expect_equal(rowMeans(table$draws), table$mean)
  under_others <- alternatives(fit, table[2, ], refit = FALSE) |> without_doubts_on_priors()
  expect_equal(unique(under_others$quantity), table$quantity[2])
  expect_type(attr(under_others, "sentence"), "character")
})

test_that("a column that only R can work through is not held fixed in silence", {
  model <- translated(y ~ x + rank(x) + z)
  expect_error(check_settable(model, "x"), "marginaleffects")
  expect_silent(check_settable(model, "z"))
})

test_that("ratios, expressions over rows and joint answers come through", {
  odds <- effects(binomial_fit(), "flag", comparison = "odds_ratio", units = "typical", balanced = TRUE)
  expect_equal(odds$q50, median(exp(as.matrix(binomial_fit())[, "flagTRUE"])))
  fit <- gaussian_fit()
  table <- effects(fit, "region", draws = TRUE)
  expect_equal(derive(fit, "b1 - b2", of = table[2:1, ])$mean, diff(table$mean))
  expect_equal(joint(fit, "region")$df, 2)
})

test_that("tables and the methods paragraph have R's names", {
  fit <- gaussian_fit()
  table <- model_table(Mine = fit, format = "latex", labels = c(regioneast = "East & beyond"))
  expect_match(table, "Mine.*\\(Intercept\\).*regionNorth.*East \\\\& beyond.*dose.L")
  under_others <- alternatives(fit, "coef[dose.L]", refit = FALSE) |> without_doubts_on_priors()
  expect_match(model_table(under_others), "coef[dose.L]", fixed = TRUE)
  expect_match(methods_text(fit, under_others), "240 observations in 20 levels of school")
})
