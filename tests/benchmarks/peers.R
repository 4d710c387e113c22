# Times R's packages on the job and data that timing.py leaves in a folder.
suppressMessages({ library(quantreg); library(jsonlite) })
folder <- commandArgs(TRUE)[1]
job <- fromJSON(file.path(folder, "job.json"))
columns <- lapply(seq_along(job$kinds), function(j) {
  path <- file.path(folder, j - 1)
  if (job$kinds[[j]] == "number") readBin(path, "double", job$n) else readLines(path)
})
data <- as.data.frame(setNames(columns, names(job$kinds)))
set.seed(1)

timed <- function(f) {
  times <- c()
  while (length(times) < 4 || (sum(times[-1]) < 2 && length(times) < 200)) {
    start <- Sys.time()
    result <- suppressWarnings(f())
    times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
    if (times[1] > 10) return(list(seconds = times[1], result = result))
  }
  list(seconds = median(times[-1]), result = result)
}

design <- function() {
  frame <- model.frame(as.formula(job$formula), data)
  list(x = model.matrix(attr(frame, "terms"), frame), y = model.response(frame))
}

# The dummies are built as a sparse matrix, which is quicker than rq(method = "sfn") builds them.
# The job's `dummies` name columns that number the levels from 1, with 0 for a reference level.
sparse_design <- function() {
  d <- design()
  values <- t(d$x[, -1, drop = FALSE])
  columns <- row(values)
  width <- nrow(values)
  for (name in job$dummies) {
    values <- rbind(values, data[[name]] > 0)
    columns <- rbind(columns, width + data[[name]])
    width <- width + max(data[[name]])
  }
  entries <- values != 0
  x <- new("matrix.csr", ra = values[entries], ja = as.integer(columns[entries]),
           ia = as.integer(c(1, 1 + cumsum(colSums(entries)))), dimension = as.integer(c(job$n, width)))
  list(x = x, y = d$y)
}

by_sfn <- function() {
  d <- sparse_design()
  room <- if (length(job$dummies) > 1) list(tmpmax = 2e6, nnzlmax = 2e6, nsubmax = 2e6) else list()
  sapply(job$taus, function(tau) rq.fit.sfn(d$x, d$y, tau, control = room)$coefficients)
}

coefficients_by <- function(method) switch(method,
  conquer = { d <- design(); sapply(job$taus, function(t) conquer::conquer(d$x[, -1, drop = FALSE], d$y, t)$coeff) },
  sfn = by_sfn(),
  pwxy = {
    d <- design()
    b <- rq.fit(d$x, d$y, job$taus, method = "pfn")$coefficients
    boot.rq.pwxy(d$x, d$y, job$taus, b, R = 200)
    b
  },
  coef(rq(as.formula(job$formula), job$taus, data, method = method)))

regression <- function(method) {
  run <- timed(function() coefficients_by(method))
  d <- if (method == "sfn") sparse_design() else design()
  b <- matrix(run$result, ncol = length(job$taus))
  losses <- sapply(seq_along(job$taus), function(j) {
    r <- d$y - c(as.matrix(d$x %*% b[, j]))
    sum(r * (job$taus[j] - (r < 0)))
  })
  list(seconds = run$seconds, objective = sum(losses))
}

in_pieces <- function(method) {
  pieces <- split(data, rep(seq_len(job$pieces), each = job$n / job$pieces))
  formula <- as.formula(job$formula)
  fit <- function(piece) rq(formula, job$taus, piece, method = method)
  run <- timed(function() lapply(pieces, fit))
  list(seconds = run$seconds, objective = sum(sapply(run$result, function(one) one$rho)))
}

# conquer's path is approximate. Both it and formulaq scale each penalty by its column's deviation.
lasso_path <- function(method) {
  x <- as.matrix(data[names(data) != "y"])
  scales <- apply(x, 2, sd) * sqrt(1 - 1 / job$n)
  run <- timed(function() switch(method,
    conquer = conquer::conquer.reg(x, data$y, lambda = rev(job$strengths), tau = job$taus)$coeff[, length(job$strengths):1],
    lasso = sapply(job$strengths, function(s)
      rq.fit.lasso(cbind(1, x), data$y, job$taus, c(0, 2 * job$n * s * scales))$coefficients)))
  r <- data$y - cbind(1, x) %*% run$result
  penalties <- job$n * job$strengths * colSums(abs(run$result[-1, ]) * scales)
  list(seconds = run$seconds, objectives = colSums(r * (job$taus - (r < 0))) + penalties)
}

# The fits of Stata's two grids of 30 points, for each tau. A share of them is timed.
stata_grids <- function(method) {
  x <- cbind(1, as.matrix(data[setdiff(names(data), c("y", "d", "z"))]))
  x <- cbind(x, lm.fit(cbind(x, data$z), data$d)$fitted.values)
  trials <- expand.grid(tau = job$taus, a = job$trials)
  run <- timed(function() mapply(function(tau, a) coef(rq(data$y - a * data$d ~ x - 1, tau, method = method)), trials$tau, trials$a))
  list(seconds = run$seconds * 60 / length(job$trials))
}

durations <- function(method) {
  formula <- survival::Surv(y, event) ~ .
  list(seconds = timed(function() crq(formula, data = data, method = method))$seconds)
}

# A decomposition fits each group at 100 quantiles, once and then in each of 100 draws.
decomposition_fits <- function(method) {
  fit <- function(part) rq(as.formula(job$formula), job$taus, part, weights = w, method = method)
  parts <- split(transform(data, w = rexp(job$n)), data$group)
  list(seconds = timed(function() lapply(parts, fit))$seconds * 101 * 100 / length(job$taus))
}

covariance <- function(method) {
  x <- as.matrix(data)
  run <- timed(function() switch(method,
    cov.trob = MASS::cov.trob(x, nu = 5, tol = 1e-6, maxit = 200)$cov,
    covMcd = robustbase::covMcd(x)$cov,
    CovMrcd = rrcov::CovMrcd(x, alpha = 0.75)@cov))
  list(seconds = run$seconds, cov = run$result)
}

# For the simulation of clusters: each estimate, for each of the samples that lie end to end.
each_sample <- function(method) lapply(split(data, rep(seq_len(job$pieces), each = job$n / job$pieces)), function(x)
  unname(suppressWarnings(switch(method,
    MM = rrcov::CovMMest(x), MCD = rrcov::CovMcd(x), Rocke = rrcov::CovSest(x, method = "rocke"), SD = rrcov::CovSde(x, nsamp = 1000)))@cov))

task <- if (!is.null(job$task)) get(job$task) else if (is.null(job$formula)) covariance else if (job$pieces > 1) in_pieces else regression
answer <- lapply(setNames(job$methods, job$methods), function(method)
  tryCatch(task(method), error = function(e) list(error = conditionMessage(e))))
write_json(answer, file.path(folder, "answer.json"), digits = NA, auto_unbox = TRUE)
