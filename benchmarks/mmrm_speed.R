# Writes mmrm's bcva_data to a CSV file, and prints the seconds that mmrm takes on it. mmrm_speed.py runs it.
suppressPackageStartupMessages({
  library(mmrm)
  library(emmeans)
})
arguments <- commandArgs(trailingOnly = TRUE)
write.csv(bcva_data, arguments[1], row.names = FALSE)
model <- BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT + us(AVISIT | USUBJID)
fit <- function() as.numeric(logLik(mmrm(model, bcva_data)))
with_contrasts <- function() {
  adjusted <- mmrm(model, bcva_data, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
  tail(summary(pairs(emmeans(adjusted, ~ ARMCD | AVISIT)))$SE, 1)
}
invisible(fit())
for (job in list(fit, with_contrasts)) {
  times <- replicate(as.integer(arguments[2]), system.time(result <<- job()))
  cat(min(times["user.self", ] + times["sys.self", ]), min(times["elapsed", ]), format(result, digits = 12), "\n")
}
