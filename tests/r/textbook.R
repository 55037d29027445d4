# Fits the models that test_installed.py lists, from R's own data frames, and saves each one's draws and times.
library(distsens)
folder <- commandArgs(TRUE)[1]
models <- read.csv(file.path(folder, "models.csv"))
for (number in seq_len(nrow(models))) {
  model <- models[number, ]
  data <- read.csv(model$path, stringsAsFactors = TRUE)
  family <- if (model$family == "bernoulli") binomial() else model$family
  fit <- distsens(as.formula(model$formula), data, family, workers = 0)
  write.csv(as.matrix(fit)[, names(fixef(fit)), drop = FALSE], file.path(folder, paste0(number, ".csv")), row.names = FALSE)
}

# What R adds to a call is all but the time within Python's fit.
reticulate::py_run_string("
import functools, time, distsens
usual = distsens.fit
@functools.wraps(usual)
def timed(*arguments, **options):
    global seconds
    start = time.process_time()
    result = usual(*arguments, **options)
    seconds = time.process_time() - start
    return result
distsens.fit = timed
")
cpu_seconds <- function(code) sum(system.time(code)[1:2])
data <- read.csv(models$path[1], stringsAsFactors = TRUE)
added <- replicate(3, cpu_seconds(distsens(as.formula(models$formula[1]), data, workers = 0)) - reticulate::py$seconds)

rows <- 1e6
large <- data.frame(
  y = rnorm(rows), x = c(NA, runif(rows - 1)), region = sample(letters, rows, TRUE),
  day = as.Date("2020-01-01") + 1:100, unit = factor(sample(1e5, rows, TRUE))
)
# A fit of no draws is refused as soon as Python has the rows.
passing <- cpu_seconds(try(distsens(y ~ log(x) + region + day + (1 | unit), large, draws = 0), silent = TRUE))
writeLines(format(c(median(added), passing)), file.path(folder, "seconds.txt"))
