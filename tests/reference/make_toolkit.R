# Writes toolkit.json. Run it in this folder: Rscript make_toolkit.R
suppressMessages({library(survival); library(cmprsk); library(glmnet); library(riskRegression); library(jsonlite)})
plain <- function(x) if (is.matrix(x)) unname(matrix(x, nrow(x))) else as.vector(x)
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 200)
d <- transform(veteran, w = 1 + seq_along(time) %% 3, family = seq_along(time) %/% 3, month = ceiling(time / 30))
times <- c(0.5, 30, 100, 400)

curve <- function(...) summary(survfit(Surv(time, status) ~ 1, d, ...), times)
km <- list(se = curve()$std.err, hazard_se = curve()$std.chaz,
           influence = plain(residuals(survfit(Surv(time, status) ~ 1, d), times[-1])),
           clustered = summary(survfit(Surv(time, status) ~ 1, d, weights = w, cluster = family), times)$std.err)

new <- d[c(1, 90, 137), ]
predicted <- function(ties, ...) {
  fit <- coxph(Surv(time, status) ~ karno + age + strata(trt), d, weights = w, ties = ties, control = tight)
  list(coef = plain(coef(fit)),
       survival = t(sapply(1:3, function(i) summary(survfit(fit, new[i, ], ...), times, extend = TRUE)$surv)))
}
cox <- list(efron = predicted("efron"), breslow = predicted("breslow"),
            "kalbfleisch-prentice" = predicted("breslow", stype = 1))

m <- transform(mgus2, time = ifelse(pstat == 1, ptime, futime), cause = ifelse(pstat == 1, 1, 2 * death), male = 1 * (sex == "M"))
months <- c(12, 60, 240)
states <- coxph(Surv(time, factor(cause)) ~ age + male, m, id = id, ties = "breslow", control = tight)
found <- summary(survfit(states, m[1:2, ]), months)$pstate
crr_fit <- crr(m$time, m$cause, cbind(m$age, m$male), gtol = 1e-12, maxiter = 100)
steps <- predict(crr_fit, cbind(m$age, m$male)[1:2, ])
competing <- list(coef = plain(coef(states)), states = aperm(found, c(2, 1, 3)), fine_gray_coef = plain(crr_fit$coef),
                  fine_gray = t(steps[findInterval(months, steps[, 1]), -1]))

# Discrete and piecewise hazards are regressions on a row for each period at risk.
edges <- c(0, 24, 72, 144, Inf)
long <- survSplit(Surv(time, cause > 0) ~ age + male + cause, m, cut = edges[2:4], episode = "period", event = "ends")
long <- transform(long, cause = cause * ends, age = (age - 70) / 10)
multinomial <- nnet::multinom(factor(cause) ~ 0 + factor(period) + age, long, trace = FALSE, reltol = 1e-16, abstol = 0, maxit = 2000)
rates <- sapply(1:2, function(k) coef(glm(cause == k ~ 0 + factor(period) + age + offset(log(time - tstart)), poisson, long,
                                          control = glm.control(1e-13, 100))))
periods <- list(logits = t(plain(coef(multinomial))), loglik = c(logLik(multinomial)), log_rates = plain(rates))

X <- as.matrix(d[c("trt", "karno", "diagtime", "age", "prior")])
penalties <- c(0.5, 0.3, 0.15, 0.07, 0.03, 0.01)
untied <- d$time + seq_along(d$time) / 1000
cv <- cv.glmnet(X, Surv(untied, d$status), family = "cox", lambda = penalties, foldid = 1 + (0:136) %% 4, thresh = 1e-14)
lasso <- list(penalties = penalties, deviance = cv$cvm, best = cv$lambda.min, coef = as.vector(coef(cv, "lambda.min")))

risks <- outer(1 - d$karno / 110, c(0.4, 0.8, 1))
brier <- Score(list(risks), Surv(time, status) ~ 1, d, times = c(30.5, 100.5, 200.5), metrics = "brier", null.model = FALSE)

# Fleming and Harrington's tests from survfit's counts, which with gamma = 0 are survdiff's.
weighted <- function(data, group, rho, gamma) {
  all <- summary(survfit(Surv(time, status) ~ 1, data))
  own <- summary(survfit(Surv(time, status) ~ 1, data[group, ]), all$time, extend = TRUE)
  before <- head(c(1, all$surv), -1); n <- all$n.risk; deaths <- all$n.event; share <- own$n.risk / n
  w <- sapply(seq_along(rho), function(k) before^rho[k] * (1 - before)^gamma[k])
  list(score = colSums(w * (own$n.event - deaths * share)),
       covariance = crossprod(w * sqrt(share * (1 - share) * deaths * (n - deaths) / pmax(n - 1, 1))))
}
combo <- function(parts, rho = c(0, 0, 1, 1), gamma = c(0, 1, 0, 1)) {
  each <- lapply(parts, function(part) weighted(part, part$arm == 1, rho, gamma))
  covariance <- Reduce(`+`, lapply(each, `[[`, "covariance"))
  z <- Reduce(`+`, lapply(each, `[[`, "score")) / sqrt(diag(covariance))
  set.seed(1)
  outside <- function(low, high) 1 - c(mvtnorm::pmvnorm(rep(low, length(z)), rep(high, length(z)), corr = cov2cor(covariance),
                                                        algorithm = mvtnorm::GenzBretz(2e7, 1e-7)))
  list(rho = rho, gamma = gamma, z = z, correlation = cov2cor(covariance),
       p = list("two-sided" = outside(-max(abs(z)), max(abs(z))), less = outside(min(z), Inf), greater = outside(-Inf, max(z))))
}
d$arm <- d$trt - 1
g <- transform(gbsg, time = rfstime, arm = hormon)
stopifnot(all.equal(combo(list(d))$z[3]^2, survdiff(Surv(time, status) ~ arm, d, rho = 1)$chisq))
max_combo <- list(veteran = combo(list(d)), strata = combo(split(d, d$celltype)), gbsg = combo(list(g)),
                  others = combo(list(g), c(0, 0, 0.5, 2, 0), c(0, 0.5, 0.5, 0, 3)))

write_json(list(times = times, km = km, cox = cox, competing = competing, periods = periods, lasso = lasso,
                brier = brier$Brier$score$Brier, max_combo = max_combo),
           "toolkit.json", digits = 12, auto_unbox = TRUE)
