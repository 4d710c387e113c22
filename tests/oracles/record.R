# R's answers to the cases that record.py lists.
suppressMessages({ library(quantreg); library(jsonlite); library(splines) })
folder <- commandArgs(TRUE)[1]
job <- fromJSON(file.path(folder, "job.json"), simplifyVector = FALSE)
load_data <- function(case) read.csv(file.path(folder, paste0(case$data, ".csv")))
taus <- c(0.25, 0.5, 0.75)

fit <- function(formula, data, tau, weights = NULL) {
  arguments <- list(as.formula(formula), tau = tau, data = data)
  if (!is.null(weights)) arguments$weights <- data[[weights]]
  unique <- TRUE
  model <- withCallingHandlers(do.call(rq, arguments), warning = function(w) {
    unique <<- FALSE
    invokeRestart("muffleWarning")
  })
  model$unique <- unique
  if (!is.null(weights)) {  # rq leaves the weights out of rho, and so out of its AIC
    r <- model$residuals
    model$rho <- sum(data[[weights]] * r * (tau - (r < 0)))
  }
  model
}

models <- lapply(job$models, function(case) {
  data <- load_data(case)
  fits <- lapply(taus, function(tau) fit(case$formula, data, tau, case$weights))
  case$fits <- lapply(fits, function(f) {
    table <- function(se, ...) unname(suppressWarnings(summary(f, se = se, ...))$coefficients)
    null <- fit(sub("~.*", "~ 1", case$formula), data, f$tau, case$weights)
    list(tau = f$tau, unique = f$unique, coef = unname(coef(f)), objective = f$rho,
         iid = table("iid")[, 2], kernel = table("ker")[, 2], hks = table("nid")[, 2],
         bofinger = table("nid", hs = FALSE)[, 2], rank = table("rank", alpha = 0.05)[, 2:3],
         prsquared = 1 - f$rho / null$rho, aic = c(AIC(f)), bic = c(AIC(f, k = -1)))
  })
  tests <- function(...) suppressWarnings(do.call(anova, c(fits, list(...))))$table
  case$equal_slopes <- as.list(tests())
  case$equal_slopes_by_term <- as.list(tests(joint = FALSE))
  case
})

nested <- lapply(job$nested, function(case) {
  data <- load_data(case)
  case$test <- as.list(suppressWarnings(anova(fit(case$large, data, 0.5), fit(case$small, data, 0.5)))$table)
  case
})

formulas <- lapply(job$formulas, function(case) {
  f <- fit(case$formula, load_data(case), 0.37)
  if (!is.null(model.offset(f$model))) {  # rq ignores an offset, so move it to the response
    frame <- f$model
    moved <- rq.fit(f$x, model.response(frame) - model.offset(frame), 0.37)
    f$coefficients <- moved$coefficients
    f$rho <- sum(moved$residuals * (0.37 - (moved$residuals < 0)))
  }
  c(case, list(tau = 0.37, unique = f$unique, n = length(f$residuals), objective = f$rho,
               coef = unname(coef(f))))
})

covariances <- lapply(job$covariances, function(case) {
  data <- load_data(case)
  weights <- if (is.null(case$weights)) rep(1, nrow(data)) else data[[case$weights]]
  found <- MASS::cov.trob(data[unlist(case$columns)], wt = weights, nu = case$df, tol = 1e-9, maxit = 5000)
  c(case, list(location = unname(found$center), cov = unname(found$cov)))
})

versions <- list(R = as.character(getRversion()), quantreg = as.character(packageVersion("quantreg")))
write_json(list(versions = versions, models = models, nested = nested, formulas = formulas,
                covariances = covariances),
           commandArgs(TRUE)[2], digits = NA, auto_unbox = TRUE, pretty = TRUE, null = "null")
