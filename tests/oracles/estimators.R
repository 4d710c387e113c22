# Run by estimators.py, which leaves the data in a folder.
suppressMessages({ library(quantreg); library(jsonlite) })
arguments <- commandArgs(TRUE)
read <- function(name) read.csv(file.path(arguments[1], paste0(name, ".csv")))
boston <- read("Boston")

lasso <- function(tau, lambda) {
  fit <- rq(medv ~ ., tau, boston, method = "lasso", lambda = lambda)
  list(tau = tau, lambda = lambda, params = unname(coef(fit)))
}

constrained <- function(tau) {
  R <- rbind(c(0, 1, 0, 0, 0), c(0, 0, -1, 0, 0), c(0, 0, 0, 1, 1))
  r <- c(-0.3, -4, -0.2)
  fit <- rq(medv ~ lstat + rm + crim + dis, tau, boston, method = "fnc", R = R, r = r)
  list(tau = tau, R = R, r = r, params = unname(coef(fit)))
}

answers <- list(
  lasso = list(lasso(0.5, 5), lasso(0.3, 40), lasso(0.9, 150)),
  fnc = lapply(c(0.2, 0.5, 0.85), constrained)
)
write_json(answers, arguments[2], digits = NA, auto_unbox = TRUE)
