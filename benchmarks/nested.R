# Seconds and log-likelihood of lme4 for a CSV file of subject, day, time and value. nested.py runs it.
suppressPackageStartupMessages(library(lme4))
rows <- read.csv(commandArgs(trailingOnly = TRUE), colClasses = c("factor", "factor", "numeric", "numeric"))
knots <- min(rows$time) + diff(range(rows$time)) / 2 * (-3:5)
rows$B <- splines::splineDesign(knots, rows$time, 4, outer.ok = TRUE)
model <- value ~ 0 + B + (0 + B | subject) + (0 + B | subject:day)
taken <- system.time(fit <- suppressWarnings(lmer(model, rows, REML = FALSE)))[["elapsed"]]
cat(taken, sprintf("%.6f", logLik(fit)))
