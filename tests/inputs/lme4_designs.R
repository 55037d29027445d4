# Writes lme4's matrices for each formula in a folder's formulas.txt, on its data.csv.
suppressMessages({library(lme4); library(splines)})
setwd(commandArgs(trailingOnly = TRUE)[1])
data <- read.csv("data.csv", stringsAsFactors = TRUE)
control <- lmerControl(
  check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore", check.scaleX = "ignore", check.rankX = "silent.drop.cols"
)
save <- function(values, ...) writeBin(as.numeric(values), paste(..., sep = "_"))
bracketed <- function(label) gsub("w > 1", "(w > 1)", sub("(^|:)z > 0", "\\1(z > 0)", label))  # R's labels lose them
formulas <- readLines("formulas.txt")
for (number in seq_along(formulas)) {
  parsed <- try(suppressWarnings(lFormula(as.formula(formulas[number]), data, control = control)), silent = TRUE)
  if (inherits(parsed, "try-error")) next
  offset <- model.offset(parsed$fr)
  save(cbind(if (is.null(offset)) rep(0, nrow(data)) else offset, parsed$X), number, "fixed")
  population <- terms(nobars(parsed$formula))
  alone <- lapply(attr(population, "term.labels"), function(label) model.matrix(reformulate(c("0", bracketed(label))), data))
  save(c(rep(0, nrow(data)), rep(attr(population, "intercept"), nrow(data)), unlist(alone)), number, "levels")
  terms <- parsed$reTrms
  for (term in seq_along(terms$cnms)) {
    units <- terms$flist[[attr(terms$flist, "assign")[term]]]
    columns <- rowsum(as.matrix(terms$Ztlist[[term]]), rep(seq_along(terms$cnms[[term]]), nlevels(units)))
    save(cbind(as.integer(units), t(columns)), number, "unit", term)
  }
}
