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
  frame <- model.frame(as.formula(sub("\\|.*", "", job$formula)), data)
  list(x = model.matrix(attr(frame, "terms"), frame), y = model.response(frame))
}

# The dummies are built as a sparse matrix, which is quicker than rq(method = "sfn") builds them.
sparse_design <- function() {
  d <- design()
  k <- ncol(d$x)
  firm <- as.integer(factor(data$firm))
  x <- new("matrix.csr", ra = c(rbind(t(d$x[, -1]), 1)),
           ja = as.integer(rbind(matrix(1:(k - 1), k - 1, job$n), k - 1 + firm)),
           ia = as.integer(1 + k * 0:job$n), dimension = as.integer(c(job$n, k - 1 + max(firm))))
  list(x = x, y = d$y)
}

coefficients_by <- function(method) switch(method,
  conquer = { d <- design(); sapply(job$taus, function(t) conquer::conquer(d$x[, -1, drop = FALSE], d$y, t)$coeff) },
  sfn = { d <- sparse_design(); rq.fit.sfn(d$x, d$y, job$taus)$coefficients },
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

covariance <- function(method) {
  x <- as.matrix(data)
  run <- timed(function() switch(method,
    cov.trob = MASS::cov.trob(x, nu = 5, tol = 1e-6, maxit = 200)$cov,
    covMcd = robustbase::covMcd(x)$cov))
  list(seconds = run$seconds, cov = run$result)
}

task <- if (is.null(job$formula)) covariance else regression
answer <- lapply(setNames(job$methods, job$methods), function(method)
  tryCatch(task(method), error = function(e) list(error = conditionMessage(e))))
write_json(answer, file.path(folder, "answer.json"), digits = NA, auto_unbox = TRUE)
