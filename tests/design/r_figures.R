# Writes r_figures.json: what R's lm() and predict() give for formulas typed as in R.
# Run from this folder, with the prostate data as CSV:  Rscript r_figures.R prostate.csv
library(splines)
data <- read.csv(commandArgs(TRUE)[1])
data$grade <- c("low", "mid", "high", "high")[data$gleason - 5]
new <- transform(data[c(3, 40, 97), ], age = c(45.5, 66, 85), lweight = lweight + 0.3)

formulas <- c(
  "lpsa ~ I(-age^2) + I(2^-lcavol) + I(lweight^2^0.5)",
  "lpsa ~ I(age > 60 & lcavol < 2 | svi == 1) + I(!age > 65)",
  "lpsa ~ I((age > 60) + (lcavol > 1)) + I(-(lbph > 0))",
  "lpsa ~ I(age %% 7) + I(age %/% 10) + I((2 * age) %% 3)",
  "lpsa ~ I(grade %in% c('low', 'high')) + I(!gleason %in% c(6, 8))",
  "lpsa ~ grade + lcavol %in% grade",
  "lpsa ~ (lcavol + age) %in% (lweight + svi)",
  "lpsa ~ (lcavol + svi) / age",
  "lpsa ~ lcavol + (age - 1)",
  "lpsa ~ -1 + lcavol + 1",
  "lpsa ~ (lcavol + age + lweight)^3 - lcavol:age",
  "lpsa ~ as.factor(svi) * poly(age, 2, raw = TRUE)",
  "lpsa ~ log(age, 10) + log2(lweight) + log(pgg45 + 1, base = 3) + abs(lcavol)",
  "lpsa ~ 0 + poly(age, degree = 4) + poly(lweight, 1)",
  "lpsa ~ 0 + scale(age) + scale(lweight, scale = FALSE) + scale(pgg45, center = FALSE)",
  "lpsa ~ 0 + scale(age, center = 60, scale = 10)",
  "lpsa ~ 0 + bs(lweight, df = 5, Boundary.knots = c(2, 6))",
  "lpsa ~ bs(age, knots = c(60, 70), degree = 2, Boundary.knots = c(40, 90))",
  "lpsa ~ 0 + ns(age, df = 4)",
  "lpsa ~ ns(age, knots = c(55, 65)) + ns(lweight, 2)",
  "lpsa ~ ifelse(age > 65, lcavol, 0) + pmax(lweight - 3.5, 0) + as.numeric(age > 60)",
  "lpsa ~ relevel(factor(grade), ref = 'mid') * lcavol",
  "lpsa ~ C(factor(svi), contr.sum) + ordered(grade)",
  "lpsa ~ factor(svi, levels = c(1, 0), labels = c('yes', 'no')):lcavol",
  "lpsa ~ (age > 65) + offset(log(age)) + offset(0.5 * lweight)",
  "lpsa ~ .:svi",
  "lpsa ~ . - grade + offset(lweight)",
  "lpsa > 2 ~ lcavol"
)

numbers <- function(x) paste(sprintf("%.12g", x), collapse = ", ")
lines <- sapply(formulas, function(formula) {
  fit <- lm(as.formula(formula), data)
  sprintf(
    '  {"formula": "%s", "rank": %d, "sigma": %s, "fitted": [%s], "predicted": [%s]}',
    formula, fit$rank, numbers(sigma(fit)), numbers(fitted(fit)[1:5]), numbers(predict(fit, new))
  )
})
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "r_figures.json")
