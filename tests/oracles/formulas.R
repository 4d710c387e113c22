# Called by formulas.py, with the folder that holds its data and formulas.
library(splines)
folder <- commandArgs(TRUE)[1]
data <- read.csv(file.path(folder, "data.csv"), na.strings = "")
data$hired <- as.Date(data$hired)
probes <- sin(outer(seq_len(nrow(data))^2, 1:3))

space <- function(text) {
  X <- tryCatch(model.matrix(as.formula(text), data), error = function(e) NULL)
  if (!length(X)) return(NULL)
  lengths <- sqrt(colSums(X^2))
  parts <- svd(sweep(X, 2, pmax(lengths, 1e-6), "/"))
  basis <- parts$u[, parts$d > 1e-9, drop = FALSE]
  kept <- probes[as.integer(rownames(X)), , drop = FALSE]
  list(formula = text, n = nrow(X), rank = ncol(basis), explained = colSums(crossprod(basis, kept)^2))
}
spaces <- Filter(Negate(is.null), lapply(readLines(file.path(folder, "formulas.txt")), space))
jsonlite::write_json(spaces, file.path(folder, "spaces.json"), auto_unbox = TRUE, digits = 12)
