# Writes extensions.json. Run it in this folder: Rscript make_extensions.R
suppressMessages({library(survival); library(cmprsk); library(splines); library(jsonlite)})
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 200, outer.max = 100)
plain <- function(x) if (is.matrix(x)) unname(matrix(x, nrow(x))) else as.vector(x)

d <- transform(veteran, w = 1 + seq_along(time) %% 3, family = seq_along(time) %/% 3, o = age / 100,
               start = ifelse(seq_along(time) %% 2 == 0, time %/% 3, 0), month = ceiling(time / 30))
d <- transform(d, left = ifelse(time < 30, NA, time %/% 30 * 30), right = ifelse(status == 1, time %/% 30 * 30 + 30, NA))
d <- within(d, {left[status == 0] <- time[status == 0]; left[1:20] <- time[1:20]; right[1:9] <- time[1:9]})

parametric <- function(response, terms, dist, ...) {
  formula <- paste(response, "~", terms)
  fit <- survreg(as.formula(formula), d, dist = dist, ..., control = survreg.control(rel.tolerance = 1e-13, maxiter = 200))
  quantile <- predict(fit, d[c(1, 90), ], type = "quantile", p = 0.3, se.fit = TRUE)
  list(formula = formula, dist = dist, coef = plain(coef(fit)), scale = plain(fit$scale), vcov = plain(vcov(fit)),
       loglik = fit$loglik, quantile = lapply(quantile, plain))
}
dists <- c("weibull", "exponential", "lognormal", "loglogistic", "gaussian", "logistic")
survreg_cases <- c(
  lapply(dists, function(dist) parametric("Surv(time, status)", "karno + celltype", dist)),
  lapply(dists[c(1, 3, 6)], function(dist) parametric("Surv(left, right, type='interval2')", "karno + celltype", dist)),
  list(parametric("Surv(time, status, type='left')", "karno + celltype", "weibull"),
       parametric("Surv(time - 50, status, type='left')", "karno + celltype", "gaussian"),
       parametric("Surv(time, status)", "karno + strata(celltype)", "weibull"))
)
# In 3.5-3 the robust variance leaves the weights out of the scores, so it is built from the residuals below.
weighted <- survreg(Surv(time, status) ~ karno + offset(o) + strata(trt), d, weights = w,
                    control = survreg.control(rel.tolerance = 1e-13))
sequential <- anova(survreg(Surv(time, status) ~ karno + celltype, d))
# survreg has no delayed entry, so this is the likelihood written out.
truncated <- function(theta) with(d, {
  eta <- theta[1] + theta[2] * karno / 100
  z <- function(t) (log(t) - eta) / exp(theta[3])
  sum(status * (z(time) - theta[3] - log(time)) - exp(z(time)) + exp(z(start)))
})
entered <- optim(c(3, 3, 0), truncated, method = "BFGS", control = list(fnscale = -1, reltol = 1e-16, ndeps = rep(1e-5, 3)))

cox <- function(fit) list(coef = plain(coef(fit)), vcov = plain(fit$var), loglik = fit$loglik, score = plain(fit$score))
by_time <- function(x, t, ...) x * log(t + 20)
exact <- coxph(Surv(month, status) ~ karno + celltype + strata(trt), d, ties = "exact", control = tight)
# In 3.5-3, exact ties and tt() can crash on (start, stop] rows, so each risk set becomes a stratum.
sets <- do.call(rbind, lapply(unique(d$time[d$status == 1]), function(at) {
  with(d[d$start < at & d$time >= at, ], data.frame(at, karno, age, o, trt, w, family, one = 1, dies = status * (time == at)))
}))
frail <- function(formula, data, ...) {
  fit <- coxph(formula, data, control = tight, ...)
  p <- length(fit$assign[[1]])
  list(coef = plain(coef(fit)[1:p]), se = sqrt(diag(vcov(fit))[1:p]), effects = plain(coef(fit)[-(1:p)]),
       loglik = fit$history[[1]]$c.loglik, variance = fit$history[[1]]$theta)
}

main <- coxph(Surv(time, status) ~ ns(karno, 2) + age + celltype, d, control = tight)
moving <- coxph(Surv(start, time, status) ~ karno + age, d, control = tight)
path <- data.frame(id = 1, start = c(0, 50.5, 120), time = c(50.5, 120, 900), status = 0, karno = c(80, 60, 30), age = 60)
curve <- function(fit, times) with(summary(fit, times), list(estimate = surv, se = std.err))
# For a path, survfit's variance takes the latest covariates to have held throughout. This is the delta method.
along <- function(coef) {
  fixed <- coxph(Surv(start, time, status) ~ karno + age, d, init = coef, iter.max = 0)
  fixed$var[] <- 0
  curve(survfit(fixed, path, id = id), c(30, 100, 200))
}
slopes <- sapply(1:2, function(k) (along(coef(moving) + 1e-6 * (1:2 == k))$estimate - along(coef(moving) - 1e-6 * (1:2 == k))$estimate) / 2e-6)
km <- survfit(Surv(time, status) ~ celltype, d)
means <- function(fit, tau) plain(summary(fit, rmean = tau)$table[, c("rmean", "se(rmean)")])
test <- survdiff(Surv(time, status) ~ celltype + strata(trt), d)
pairs <- combn(levels(d$celltype), 2, function(two) survdiff(Surv(time, status) ~ celltype, d[d$celltype %in% two, ])$chisq)

b <- transform(mgus2, time = ifelse(pstat == 1, ptime, futime), cause = ifelse(pstat == 1, 1, 2 * death))
b <- transform(b, band = findInterval(age, c(60, 75)), start = ifelse(id %% 2 == 0, time %/% 3, 0), old = age / 10)
gray <- function(...) plain(cuminc(b$time, b$cause, ...)$Tests[, "stat"])
# crr has no strata. Each stratum gives its score, information and sandwich at the common coefficients.
pieces <- function(coef) lapply(split(b, b$band), function(own) {
  with(own, crr(time, cause, cbind(old, sex == "M"), init = coef, maxiter = 0))
})
total <- function(parts, of) Reduce(`+`, lapply(parts, of))
stratified <- c(0, 0)
for (step in 1:8) stratified <- stratified + with(list(p = pieces(stratified)), solve(total(p, function(f) f$inf), total(p, function(f) f$score)))
bread <- solve(total(pieces(stratified), function(f) f$inf))
meat <- total(pieces(stratified), function(f) f$inf %*% f$var %*% f$inf)
long <- finegray(Surv(start, time, factor(cause)) ~ old + sex + id, b, id = id, etype = "1")
delayed <- coxph(Surv(fgstart, fgstop, fgstatus) ~ old + sex, long, weights = fgwt, cluster = id, ties = "breslow", control = tight)

result <- list(
  survreg = survreg_cases,
  survreg_weighted = list(coef = plain(coef(weighted)), vcov = plain(crossprod(rowsum(residuals(weighted, "dfbeta", weighted = TRUE), d$family)))),
  survreg_anova = sequential$Deviance[-1], survreg_entry = entered[c("par", "value")],
  exact = c(cox(exact), curve(survfit(exact, d[1, ]), c(2, 6))),
  exact_intervals = cox(coxph(Surv(one, dies) ~ karno + strata(at), sets, ties = "exact", control = tight)),
  tt = cox(coxph(Surv(time, status) ~ karno + age + tt(karno), d, tt = by_time, control = tight)),
  tt_all = cox(coxph(Surv(one, dies) ~ age + offset(o) + by_time(karno, at) + I(age * (at > 60)) + I(age * (at > 120)) +
                       strata(at, trt), sets, weights = w, cluster = family, control = tight)),
  tt_breslow = cox(coxph(Surv(month, status) ~ tt(karno), d, tt = by_time, ties = "breslow", control = tight)),
  frailty = frail(Surv(time, status) ~ rx + frailty(litter, sparse = FALSE, eps = 1e-12), rats),
  frailty_strata = frail(Surv(month, status) ~ karno + frailty(celltype, sparse = FALSE, eps = 1e-12) + strata(trt), d, ties = "breslow"),
  terms = lapply(predict(main, d[1:3, ], type = "terms", se.fit = TRUE), plain),
  index = lapply(predict(main, d[1:3, ], se.fit = TRUE, reference = "zero"), plain),
  drop = drop1(main, test = "Chisq")$LRT[-1],
  after = curve(survfit(main, d[1, ], start.time = 60.5), c(100, 200)),
  path = with(along(coef(moving)), list(estimate = estimate, se = sqrt(se^2 + rowSums(slopes %*% vcov(moving) * slopes)))),
  restricted = means(km, 150), restricted_intervals = means(survfit(Surv(start, time, status) ~ trt, d, weights = w, robust = FALSE), 300),
  counts = with(summary(km, c(0, 30, 100, 250), extend = TRUE), cbind(n.risk, n.event)),
  trend = with(list(s = c(1, 2, 4, 9)), sum(s * rowSums(test$obs - test$exp))^2 / drop(s %*% test$var %*% s)),
  pairs = pairs, adjusted = sapply(c("holm", "fdr"), function(m) p.adjust(pchisq(pairs, 1, lower.tail = FALSE), m)),
  gray = list(gray(b$sex), gray(b$band, b$sex, rho = 1)),
  fine_gray_strata = list(coef = plain(stratified), vcov = plain(bread %*% meat %*% bread)),
  fine_gray_entry = c(cox(delayed), curve(survfit(delayed, b[1, ]), c(60, 200)))
)
writeLines(toJSON(result, digits = I(13), auto_unbox = TRUE), "extensions.json")
