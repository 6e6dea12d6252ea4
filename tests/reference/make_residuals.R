# Writes residuals.json. Run it in this folder: Rscript make_residuals.R
suppressMessages({library(survival); library(riskRegression); library(jsonlite)})
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 200, outer.max = 100)
plain <- function(x) if (is.matrix(x)) unname(matrix(x, nrow(x))) else as.vector(x)
rows <- c(1, 10, 14, 21, 40, 73, 110, 137)
some <- function(x) if (is.matrix(x)) plain(x[rows, , drop = FALSE]) else plain(x[rows])
of_fit <- function(fit, kinds) sapply(kinds, function(kind) some(residuals(fit, kind)), simplify = FALSE)
c_of <- function(found) c(found$concordance, sqrt(found$var))

d <- transform(veteran, month = ceiling(time / 30))
d <- transform(d, left = ifelse(time < 30, NA, time %/% 30 * 30), right = ifelse(status == 1, time %/% 30 * 30 + 30, NA))
d <- within(d, {left[status == 0] <- time[status == 0]; left[1:20] <- time[1:20]; right[1:9] <- time[1:9]})

every <- c("response", "deviance", "working", "dfbeta", "dfbetas", "ldcase", "ldresp", "ldshape", "matrix")
parametric <- function(formula, dist, kinds = every) {
  fit <- survreg(as.formula(formula), d, dist = dist, control = survreg.control(rel.tolerance = 1e-13, maxiter = 200))
  list(formula = formula, dist = dist, residuals = of_fit(fit, kinds),
       concordance = if (length(kinds) == length(every)) c_of(concordance(fit)))
}
# For intervals, R's derivatives in the scale have the wrong sign.
survreg_cases <- c(
  lapply(c("weibull", "exponential", "lognormal", "loglogistic", "gaussian", "logistic"),
         function(dist) parametric("Surv(time, status) ~ karno + celltype", dist)),
  list(parametric("Surv(time, status) ~ karno + strata(trt)", "weibull"),
       parametric("Surv(left, right, type='interval2') ~ karno", "lognormal", every[1:3]))
)

frail <- coxph(Surv(time, status) ~ karno + age + frailty(celltype, sparse = FALSE, eps = 1e-11), d, control = tight)
exact <- coxph(Surv(month, status) ~ karno + age, d, ties = "exact", control = tight)
changing <- coxph(Surv(time, status) ~ karno + tt(karno), d, tt = function(x, t, ...) x * log(t + 20), control = tight)
breslow <- coxph(Surv(time, status) ~ karno + age, transform(d, time = time + seq_along(time) / 1000), x = TRUE,
                 ties = "breslow", control = tight)
robust <- predictCox(breslow, newdata = d[c(1, 90), ], times = c(30, 120), se = TRUE, iid = TRUE)
means <- summary(survfit(breslow, d[c(1, 90), ]), rmean = 200)$table
later <- survfit(Surv(time, status) ~ trt, d, start.time = 60.5)

result <- list(
  rows = rows - 1, survreg = survreg_cases,
  frailty = list(residuals = of_fit(frail, c("martingale", "deviance")),
                 dfbeta = some(residuals(frail, "dfbeta"))[, 1:2], score = some(residuals(frail, "score"))[, 1:2],
                 concordance = plain(frail$concordance[c("concordance", "std")])),
  exact = of_fit(exact, c("martingale", "deviance")),
  tt_concordance = changing$concordance[["concordance"]],
  robust_se = plain(robust$survival.se), means = plain(means[, "rmean"]),
  after = lapply(summary(later, c(100, 200))[c("surv", "std.err", "lower")], plain)
)
writeLines(toJSON(result, digits = I(13), auto_unbox = TRUE, null = "null"), "residuals.json")
