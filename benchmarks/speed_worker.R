# lme4's side of speed.py. Arguments: CSV file, then models as MEAN,RANDOM.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1])
basis <- function(size) {
  step <- diff(range(table$time)) / (size - 3)
  splines::splineDesign(min(table$time) + step * (-3:size), table$time, ord = 4, outer.ok = TRUE)
}
control <- lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE)
for (model in strsplit(arguments[-1], ",")) {
  table$F <- basis(as.integer(model[1]))
  table$Z <- basis(as.integer(model[2]))
  seconds <- system.time(fit <- suppressWarnings(suppressMessages(
    lmer(value ~ 0 + F + (0 + Z | subject), table, REML = FALSE, control = control)
  )))[["elapsed"]]
  cat(model, sprintf("%.6f", logLik(fit)), seconds, "\n")
  flush(stdout())
}
