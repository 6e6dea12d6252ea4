# Writes flexible.json. Run it in this folder, with flexsurv installed: Rscript make_flexible.R
suppressMessages({library(survival); library(flexsurv); library(jsonlite)})
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 200, outer.max = 100)
found <- list()
v <- veteran
row <- seq_len(nrow(v))
dies <- v$status == 1
v$left <- ifelse(dies & row > 20, ifelse(v$time >= 30, v$time %/% 30 * 30, NA), v$time)
v$right <- ifelse(row > 9, ifelse(dies, v$time %/% 30 * 30 + 30, NA), v$time)
v$w <- 1 + row %% 3
v$family <- row %/% 3
v$start <- v$time %/% 3 * (row %% 2 == 0)
v$background <- v$age / 1e5
new <- data.frame(age = c(30, 55, 90), karno = c(40, 60, 80), trt = c(1, 2, 1))
times <- c(30, 100, 300)

penalised <- function(fit) {
  table <- summary(fit)$coefficients
  curves <- summary(survfit(fit, new), times = times)
  list(table = unname(table), df = fit$df, loglik = fit$loglik[2], theta = fit$history[[1]]$theta,
       survival = t(curves$surv), se = t(curves$std.err))
}
found$theta <- penalised(coxph(Surv(time, status) ~ pspline(age, theta = 0.5) + karno, v, control = tight))
found$df <- penalised(coxph(Surv(time, status) ~ pspline(age, df = 3, eps = 1e-8) + karno, v, control = tight))
# R 3.8 is wrong for weighted start-stop rows with a penalty and Efron's rule: its likelihood is not that of its own fit.
found$two <- penalised(coxph(Surv(start, time, status) ~ pspline(age, theta = 0.9, nterm = 6, degree = 2) +
                               pspline(karno, df = 2.5, eps = 1e-8), v, weights = w, ties = "breslow", control = tight))
found$zph <- unname(cox.zph(coxph(Surv(time, status) ~ pspline(age, theta = 0.5) + karno, v, control = tight))$table)
found$survreg_init <- survreg(Surv(time, status) ~ karno, v, init = c(3, 0.03, 0.1), maxiter = 0)$var
fit <- survreg(Surv(time, status) ~ pspline(age, theta = 0.9) + karno, v, control = survreg.control(rel.tolerance = 1e-12))
at <- predict(fit, new, type = "lp", se.fit = TRUE)
found$survreg <- list(karno = coef(fit)[["karno"]], scale = fit$scale, loglik = fit$loglik[2], df = fit$df[2],
                      lp = at$fit, se = at$se.fit)
fit <- survreg(Surv(time, status) ~ age + karno, v, scale = 0.5, control = survreg.control(rel.tolerance = 1e-12))
found$scale <- list(coef = coef(fit), se = sqrt(diag(vcov(fit))), loglik = fit$loglik, aic = AIC(fit))

frail <- function(formula, data) {
  fit <- coxph(formula, data, control = tight)
  own <- grep("^(gamma|gauss)", names(coef(fit)))
  list(coef = coef(fit)[[1]], se = sqrt(fit$var[1, 1]), effects = unname(coef(fit)[own]),
       variance = tail(fit$history, 1)[[1]]$theta)
}
females <- subset(rats, sex == "f")
found$frailty <- list(
  reml = frail(Surv(time, status) ~ rx + frailty(litter, dist = "gaussian", sparse = FALSE, eps = 1e-9), females),
  gaussian = frail(Surv(time, status) ~ rx + frailty(litter, dist = "gaussian", sparse = FALSE, theta = 0.7), females),
  gamma = frail(Surv(time, status) ~ rx + frailty(litter, sparse = FALSE, theta = 0.7), females),
  spline = frail(Surv(time, status) ~ karno + pspline(age, theta = 0.8) +
                   frailty(family, dist = "gaussian", sparse = FALSE, theta = 0.3), v),
  ridge = frail(Surv(time, status) ~ ridge(karno, theta = 5000, scale = FALSE) +
                  frailty(family, dist = "gaussian", sparse = FALSE, theta = 0.3), v))
# Beside a spline, R misplaces a frailty's penalty in the information, so this error is from its parts.
fit <- coxph(Surv(time, status) ~ karno + pspline(age, theta = 0.8) +
               frailty(family, dist = "gaussian", sparse = FALSE, theta = 0.3), v, control = tight, x = TRUE)
plain <- coxph(Surv(time, status) ~ fit$x, v, init = coef(fit), iter.max = 0)
penalty <- diag(c(rep(0, 13), rep(1 / 0.3, 46)))
penalty[2:13, 2:13] <- 4 * attr(pspline(v$age, theta = 0.8), "pparm")
found$frailty$spline$se <- sqrt(solve(apply(coxph.detail(plain)$imat, 1:2, sum) + penalty)[1, 1])

fit <- coxph(Surv(time, status) ~ age + karno, v, init = c(0.01, -0.02), iter.max = 0)
found$init <- list(loglik = fit$loglik[2], vcov = fit$var, martingale = unname(resid(fit)[1:5]))
fit <- coxph(Surv(start, time, status) ~ age + karno + strata(trt), v, control = tight)
found$expected <- unname(predict(fit, transform(v[1:12, ], time = time + 3.5), type = "expected"))
found$expected_se <- predict(coxph(Surv(time, status) ~ age + karno, v, control = tight), v[1:12, ] , type = "expected", se.fit = TRUE)
for (ctype in 1:2) {
  at <- summary(survfit(Surv(ceiling(time / 30), status) ~ trt, v, weights = w, stype = 2, ctype = ctype), times = c(1, 4, 9))
  found$fleming[[ctype]] <- at[c("surv", "std.err", "lower")]
}
found$turnbull <- summary(survfit(Surv(left, right, type = "interval2") ~ 1, v), times = c(90, 180, 360))$surv

# flexsurv takes its Hessian by differences, which are too coarse for a column as large as karno.
v$karno <- v$karno / 100
new$karno <- new$karno / 100
flexible <- function(formula, ...) {
  fit <- flexsurvspline(formula, data = v, ..., control = list(reltol = 1e-15, maxit = 5000))
  at <- function(type) t(sapply(summary(fit, new, type = type, t = times, ci = FALSE), function(own) own$est))
  list(coef = as.list(coef(fit)), se = as.list(sqrt(diag(vcov(fit)))), loglik = fit$loglik, survival = at("survival"), hazard = at("hazard"))
}
found$flexible <- list(
  hazard = flexible(Surv(time, status) ~ karno + trt, k = 2),
  odds = flexible(Surv(start, time, status) ~ karno + trt, k = 1, scale = "odds"),
  varying = flexible(Surv(time, status) ~ karno + trt + gamma1(trt) + gamma2(trt), k = 1),
  linear = flexible(Surv(time, status) ~ karno + trt + gamma1(trt), k = 2))
fit <- flexsurvspline(Surv(time, status) ~ karno + trt, data = v, k = 1, bhazard = background, control = list(reltol = 1e-15))
found$relative <- list(coef = as.list(coef(fit)), se = as.list(sqrt(diag(vcov(fit)))), loglik = fit$loglik)
write_json(found, "flexible.json", digits = 12, auto_unbox = TRUE, na = "null")
