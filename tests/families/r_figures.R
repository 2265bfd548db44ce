# Writes r_figures.json. Run it from the repository's root, with glmnet and quantreg installed.
suppressMessages({library(glmnet); library(quantreg)})
d <- read.csv("tests/families/table.csv")
X <- as.matrix(d[, c("x1", "x2", "x3", "x4")])
numbers <- function(v) paste0("[", paste(sprintf("%.12g", v), collapse = ", "), "]")
path <- function(y, family) numbers(as.matrix(coef(glmnet(
  X, y, family, weights = d$w, offset = d$o, lambda = c(0.1, 0.03, 0.003), thresh = 1e-16))))
fits <- lapply(c(0.1, 0.5, 0.9), function(q) rq(d$y ~ X, q, weights = d$w))
cat("{",
  paste0('"logit": ', path(d$event, "binomial"), ","),
  paste0('"poisson": ', path(d$count, "poisson"), ","),
  paste0('"rho": ', numbers(sapply(fits, function(f) sum(d$w * resid(f) * (f$tau - (resid(f) < 0))))), ","),
  paste0('"llf": ', numbers(logLik(rq(d$y ~ X, 0.9)))),
  "}", sep = "\n", file = "tests/families/r_figures.json")
