# Run by covariances.py, which leaves the data in a folder.
suppressMessages({ library(robustbase); library(rrcov); library(jsonlite) })
arguments <- commandArgs(TRUE)

answers <- function(path) {
  x <- as.matrix(read.csv(path))
  starts <- sub("csv$", "starts", path)
  mrcd <- CovMrcd(x, alpha = 0.75, initHsets = if (file.exists(starts)) as.matrix(read.table(starts)))
  found <- list(qn = unname(apply(x, 2, Qn)), tau = unname(apply(x, 2, scaleTau2)),
                mrcd = list(rows = sort(mrcd@best), rho = mrcd@rho, first_row = unname(mrcd@cov[1, ])))
  if (nrow(x) < ncol(x)) return(found)
  ogk <- CovOgk(x)
  pca <- PcaCov(x, k = 1, cov.control = CovControlOgk())
  c(found, list(
    mcd = covMcd(x, nsamp = "deterministic")$crit,
    ogk = list(location = unname(ogk@center), cov = unname(ogk@cov)),
    pca = list(eigenvalue = unname(pca@eigenvalues), cutoffs = c(pca@cutoff.sd, pca@cutoff.od))))
}

paths <- list.files(arguments[1], "csv$", full.names = TRUE)
found <- setNames(lapply(paths, answers), sub(".csv", "", basename(paths), fixed = TRUE))
write_json(found, arguments[2], digits = NA, auto_unbox = TRUE)
