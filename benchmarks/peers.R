# Predictions of nlme and mgcv. peers.py runs it: Rscript peers.R FOLDER_OF_JOBS FOLDER_OF_RESULTS
# A job is a CSV file of subject, time and value, in which the rows to predict have no value.
suppressPackageStartupMessages({
  library(nlme)
  library(mgcv)
  library(splines)
})

# A natural-spline mean, a random intercept, and exponential correlation with a nugget.
by_nlme <- function(train, new) {
  times <- unique(train$time)
  pieces <- min(6, length(times) - 1)
  knots <- quantile(times, seq_len(pieces - 1) / pieces)
  design <- function(time) cbind(1, ns(time, knots = knots, Boundary.knots = range(times)))
  train$X <- design(train$time)
  start <- corExp(c(diff(range(times)) / 3, 0.2), form = ~ time | subject, nugget = TRUE)
  fit <- lme(value ~ X - 1, train, ~ 1 | subject, start, control = lmeControl(returnObject = TRUE))
  serial <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  shared <- function(a, b) {
    getVarCov(fit)[1, 1] +
      fit$sigma^2 * (1 - serial[["nugget"]]) * exp(-abs(outer(a, b, "-")) / serial[["range"]])
  }
  # predict.lme ignores the serial correlation, which is most of what this model knows of a subject.
  estimate <- drop(design(new$time) %*% fixef(fit))
  for (subject in unique(new$subject)) {
    own <- train[train$subject == subject, ]
    at <- new$subject == subject
    covariance <- shared(own$time, own$time) + diag(fit$sigma^2 * serial[["nugget"]], nrow(own))
    residual <- own$value - own$X %*% fixef(fit)
    estimate[at] <- estimate[at] + shared(new$time[at], own$time) %*% solve(covariance, residual)
  }
  estimate
}

# A smooth mean, and a factor smooth for the subjects.
by_mgcv <- function(train, new) {
  mean_size <- min(10, length(unique(train$time)))
  own_size <- min(mean_size, if (nlevels(train$subject) > 70) 5 else 10)
  formula <- value ~ s(time, k = mean_size) + s(time, subject, bs = "fs", m = 1, k = own_size)
  fit <- tryCatch(bam(formula, data = train, discrete = TRUE), error = function(error) {
    gam(formula, data = train, method = "REML") # bam refuses more coefficients than rows
  })
  as.numeric(predict(fit, new, discrete = FALSE))
}

folders <- commandArgs(trailingOnly = TRUE)
for (job in list.files(folders[1])) {
  rows <- read.csv(file.path(folders[1], job), colClasses = c("factor", "numeric", "numeric"))
  train <- rows[!is.na(rows$value), ]
  new <- rows[is.na(rows$value), ]
  found <- lapply(list(nlme = by_nlme, mgcv = by_mgcv), function(peer) {
    tryCatch(suppressWarnings(peer(train, new)), error = function(error) {
      message(job, ": ", conditionMessage(error))
      rep(NA, nrow(new))
    })
  })
  partial <- file.path(folders[2], paste0(job, ".partial"))
  write.csv(found, partial, row.names = FALSE)
  file.rename(partial, file.path(folders[2], job))
}
