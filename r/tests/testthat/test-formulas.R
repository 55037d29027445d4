skip_if_not_installed("lme4")

test_that("columns have R's values and R's names", {
  shift <- 0.1234567890123
  outside <- rev(pupils$z)
  cube <- function(x) x^3
  breaks <- c(0, 2, 3, Inf)
  formulas <- list(
    y ~ log(x + shift) * region + outside + (1 | school),
    y ~ z + region + region:z + dose:flag + dose + flag + (dose | school),
    log(x) ~ 0 + region + cube(z) + rank(z) + (1 | school / class),
    y ~ day + class + as.numeric(dose) + as.numeric(region) + (1 | school),
    y ~ factor(day) + cut(x, breaks) + I(z > 0) + sin(2 * pi * x) + (1 | day),
    y ~ poly(x, 2) * flag + splines::ns(z, 3) + scale(n) + (1 | school),
    y ~ (cbind(x, z) + flag)^2 + (x + region || school),
    y ~ relevel(region, "east") + C(dose, contr.sum) + x:I(z > 0) + (0 + flag | school)
  )
  for (formula in formulas) expect_as_in_lme4(formula)
})

test_that("a variable stays in the formula if Python gets the same values", {
  shift <- 2
  formula <- translated(y ~ log(x + shift) + dose + rank(z) + (1 | school))$options$formula
  expect_equal(formula, "y ~ log(x + 2) + C(dose, contr.poly) + `rank(z)` + (1 | school)")
})

test_that("a dot is every other column, and names may be odd", {
  data <- stats::setNames(pupils[c("y", "x", "region", "school")], c("y", "unit price", "région", "school"))
  expect_as_in_lme4(y ~ . - school + (1 | school), data)
})

test_that("variables are worked out before subset and missing values remove rows", {
  data <- pupils
  data$y[1:30] <- NA
  data$region[40] <- NA
  formula <- y ~ scale(x) + poly(z, 2) + region + log(z + 1) + I(n - mean(n)) + (1 | school)
  suppressWarnings(expect_as_in_lme4(formula, data, subset = data$region != "east"))
  model <- translated(y ~ scale(x) + I(z - mean(z)) + I(rank(n) * 0 + n / max(n)), data)
  expect_silent(check_settable(model, c("x", "z")))
  new <- new_table(model, data.frame(x = 1, z = 1, n = 5))
  expect_equal(new[[3]], 5 / max(data$n), ignore_attr = TRUE)
})

test_that("contrasts come from the factor, the argument and the options", {
  data <- droplevels(pupils)
  data$class <- factor(data$class)
  contrasts(data$class) <- c(-0.5, 0.5)
  contrasts(data$region) <- cbind(first = c(-2, 1, 1), second = c(0, -1, 1)) / 3
  expect_as_in_lme4(y ~ class * region + (class | school), data)
  given <- list(dose = contr.treatment, region = "contr.helmert")
  expect_as_in_lme4(y ~ dose + region + (1 | school), contrasts = given)
  old <- options(contrasts = c("contr.sum", "contr.poly"))
  on.exit(options(old))
  expect_as_in_lme4(y ~ region * flag + I(x > 3) + factor(class) + (1 | school))
})

test_that("labels that look missing, or alike, stay apart", {
  data <- pupils
  data$code <- rep(c("NA", "", "1.1", "1.10", " 1.1", "01"), 40)
  expect_as_in_lme4(y ~ code + (1 | school), data)
})

test_that("a binomial response is read as glm() reads it", {
  read <- function(formula, ...) python_design(translated(formula, family = binomial(), ...))
  counts <- list(response = pupils$passed, trials = pupils$n, weights = NULL)
  both <- cbind(pupils$passed, pupils$n - pupils$passed)
  expect_equal(read(cbind(passed, n - passed) ~ z)[names(counts)], counts)
  expect_equal(read(both ~ z)[names(counts)], counts)
  expect_equal(read(passed | trials(n) ~ z)[names(counts)], counts)
  expect_equal(read(passed / n ~ z, weights = quote(n))[names(counts)], counts)
  expect_equal(read(flag ~ z, weights = quote(n))$weights, pupils$n)
  expect_equal(read(dose ~ z)$response, as.numeric(pupils$dose != "low"))
  expect_equal(read(factor(ifelse(flag, "yes", "no"), c("yes", "no")) ~ z)$response, as.numeric(!pupils$flag))
  expect_error(read(passed / n ~ z, weights = quote(n + 1)), "whole number of trials")
})

test_that("offsets add up, and a row with no weight goes", {
  expect_equal(python_design(translated(n ~ z + offset(z), offset = quote(log(x))))$offset, pupils$z + log(pupils$x))
  expect_equal(nrow(translated(y ~ z, weights = quote(n * flag))$table), sum(pupils$flag))
})

test_that("priors are stated in R's names", {
  prior <- list(dist = "normal", sd = c("regioneast:z" = 1, dose.L = 2))
  model <- translated(y ~ region * z + dose, priors = list(coef = prior))
  expect_named(model$options$priors$coef$sd, c("region[T.east]:z", "C(dose,contr.poly)[.L]"))
})

test_that("what cannot be fitted is an R error that says what to write", {
  refused <- function(call, text) expect_error(call, text, fixed = TRUE, class = "distsens_input_error")
  refused(distsens(x ~ z, pupils, quasipoisson), "negbinomial")
  refused(distsens(x ~ z, pupils, gaussian("sqrt")), "link")
  refused(distsens(y ~ zz, pupils), "Cannot work out zz")
  refused(distsens(y ~ mo(dose), pupils), "mo")
  refused(distsens(y ~ z, pupils, weights = z), "none can be negative")
  refused(distsens(y ~ z, pupils, workers = 0.5), "workers")
  refused(distsens(y ~ z, pupils, drawz = 10), "draws")
})
