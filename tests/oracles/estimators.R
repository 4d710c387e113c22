# Run by estimators.py, which leaves the data in a folder.
suppressMessages({ library(quantreg); library(survival); library(jsonlite) })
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

powell <- function(name, formula, side, limit, taus) lapply(taus, function(tau) {
  frame <- model.frame(as.formula(formula), read(name))
  x <- model.matrix(attr(frame, "terms"), frame)
  clip <- if (side == "left") pmax else pmin
  y <- clip(model.response(frame), limit)
  response <- Curv(y, rep(limit, length(y)), ctype = side)
  fit <- try(suppressWarnings(crq(response ~ x - 1, taus = tau, method = "Powell")), silent = TRUE)
  if (inherits(fit, "try-error")) return(NULL)  # its first basis can be singular
  r <- y - clip(c(x %*% coef(fit)), limit)
  list(data = name, formula = formula, side = side, limit = limit, tau = tau, objective = sum(r * (tau - (r < 0))))
})

durations <- "log(TIME) ~ ND1 + ND2 + IV3 + TREAT + FRAC + RACE + AGE * SITE"
process <- crq(update(as.formula(durations), Surv(log(TIME), CENSOR) ~ .), data = read("uis"), method = "PengHuang")
lifetimes <- survfit(Surv(TIME, CENSOR) ~ 1, read("uis"))

answers <- list(
  powell = Filter(Negate(is.null), c(
    powell("mroz", "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6", "left", 0, c(0.4, 0.5, 0.6, 0.75, 0.9)),
    powell("fringe", "pension ~ exper + age + tenure + educ + depends + married + male", "left", 0, c(0.3, 0.5, 0.75, 0.9)),
    powell("Affairs", "affairs ~ age + yearsmarried + religiousness + rating", "left", 0, c(0.8, 0.9)),
    powell("CPS1985", "log(wage) ~ education + experience + I(experience^2) + gender", "right", 2.4, c(0.25, 0.5, 0.7)),
    powell("Boston", "medv ~ lstat + rm + crim + dis + ptratio", "right", 30, c(0.25, 0.5, 0.75, 0.9))
  )),
  peng_huang = list(formula = durations, taus = c(0.25, 0.5), params = unname(coef(process, c(0.25, 0.5)))),
  kaplan_meier = list(times = lifetimes$time, share = 1 - lifetimes$surv),
  lasso = list(lasso(0.5, 5), lasso(0.3, 40), lasso(0.9, 150)),
  fnc = lapply(c(0.2, 0.5, 0.85), constrained)
)
write_json(answers, arguments[2], digits = NA, auto_unbox = TRUE)
