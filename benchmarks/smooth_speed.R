# Seconds that nlme and mgcv take to fit a CSV file of subject, time and value. smooth_speed.py runs it.
suppressPackageStartupMessages({
  library(nlme)
  library(mgcv)
  library(splines)
})
rows <- read.csv(commandArgs(trailingOnly = TRUE), colClasses = c("factor", "numeric", "numeric"))
rows$X <- ns(rows$time, df = 6)
serial <- corExp(c(diff(range(rows$time)) / 3, 0.2), form = ~ time | subject, nugget = TRUE)
smooths <- value ~ s(time) + s(time, subject, bs = "fs", m = 1, k = 5)

report <- function(name, repeats, fit) {
  cat(name, median(replicate(repeats, system.time(suppressWarnings(fit()))[["elapsed"]])), "\n", sep = ";")
}
report("nlme with corExp", 5, function() lme(value ~ X, rows, ~ 1 | subject, serial))
report("mgcv's bam", 1, function() bam(smooths, data = rows))
report("mgcv's bam with discrete = TRUE", 1, function() bam(smooths, data = rows, discrete = TRUE))
