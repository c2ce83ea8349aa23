# Seconds and log-likelihood of glmer and glmmTMB for a CSV file of Poisson counts with its basis, B1 to B5.
# families.py runs it.
suppressPackageStartupMessages({
  library(lme4)
  library(glmmTMB)
})
rows <- read.csv(commandArgs(trailingOnly = TRUE))
model <- value ~ 0 + B1 + B2 + B3 + B4 + B5 + offset(log(size)) + (0 + B1 + B2 + B3 + B4 + B5 | subject)
for (name in c("glmmTMB", "glmer")) {
  taken <- system.time(fit <- suppressMessages(suppressWarnings(get(name)(model, rows, family = poisson))))
  loglik <- if (name == "glmer") logLik(fit) else -fit$fit$objective
  cat(name, taken[["elapsed"]], format(loglik, nsmall = 2), "\n", sep = ";")
}
