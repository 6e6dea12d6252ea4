# Writes families.json. Run it in this folder, with flexsurv installed: Rscript make_families.R
suppressMessages({library(survival); library(flexsurv); library(jsonlite)})
d <- rotterdam[seq(1, nrow(rotterdam), 4), ]
row <- seq_len(nrow(d))
d$time <- d$rtime / 365.25
d$start <- d$time / 3 * (row %% 2 == 0)
d$left <- ifelse(d$recur == 1 & row %% 3 > 0, ifelse(d$time >= 1, floor(d$time), NA), d$time)
d$right <- ifelse(d$recur == 1, ifelse(row %% 3 > 0, floor(d$time) + 1, d$time), NA)
d$w <- 1 + row %% 3
d$background <- d$age / 4000
d$x <- d$nodes / 10
new <- data.frame(x = c(0, 0.5), meno = c(0, 1))
tight <- list(reltol = 1e-15, maxit = 5000)

numbers <- function(fit, curves = TRUE) {
  of <- function(type, t) t(sapply(summary(fit, new, type = type, t = t, ci = FALSE), function(part) part$est))
  c(list(loglik = fit$loglik, bic = BIC(fit), coef = as.list(coef(fit)), se = as.list(sqrt(diag(vcov(fit))))),
    if (curves) list(survival = of("survival", c(1, 5, 25)), hazard = of("hazard", c(1, 5, 25)), mean = of("rmst", 30)))
}
found <- list()
for (dist in c("gompertz", "gamma", "gengamma")) {
  second <- setNames(list(~meno), if (dist == "gengamma") "sigma" else "shape")
  found[[dist]] <- list(
    plain = numbers(flexsurvreg(Surv(time, recur) ~ x + meno, data = d, dist = dist, control = tight)),
    entry = numbers(flexsurvreg(Surv(start, time, recur) ~ x + meno, data = d, weights = w, dist = dist, control = tight)),
    intervals = numbers(flexsurvreg(Surv(left, right, type = "interval2") ~ x + meno, data = d, dist = dist, control = tight)),
    second = numbers(flexsurvreg(Surv(time, recur) ~ x + meno, anc = second, data = d, dist = dist, control = tight)),
    background = numbers(flexsurvreg(Surv(time, recur) ~ x + meno, data = d, bhazard = background, dist = dist, control = tight)))
}
found$normal <- numbers(flexsurvspline(Surv(time, recur) ~ x + meno, data = d, k = 2, scale = "normal",
                                       control = c(tight, list(ndeps = rep(1e-6, 6)))))  # its gradient is by differences
write_json(found, "families.json", digits = 12, auto_unbox = TRUE)
