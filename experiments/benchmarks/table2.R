# Table 2 as an R user would write it: coxph, survfit, and the measures as matrix operations.
# Newton's method starts at the true coefficient, as survjax's does.
measures <- function(x, time, status, init = 0) {
  fit <- coxph(Surv(time, status) ~ x, init = init, timefix = FALSE)
  base <- survfit(fit, stype = 1, se.fit = FALSE)
  km <- survfit(Surv(time, status) ~ 1, se.fit = FALSE, timefix = FALSE)
  follow_up <- survfit(Surv(time, 1 - status) ~ 1, se.fit = FALSE, timefix = FALSE)
  n <- length(time)
  own <- match(time, km$time)
  deaths <- which(km$n.event > 0)
  w <- km$n.event[deaths] / c(1, follow_up$surv)[deaths]
  w <- w / sum(w)
  alive <- outer(own, seq_along(km$time), ">")
  known <- alive | status == 1
  grid <- tabulate(own, length(km$time))
  size <- drop(known %*% grid)
  distances <- function(S) {
    at_deaths <- S[, deaths, drop = FALSE]
    q <- alive[, deaths, drop = FALSE] + 0
    lost <- !known[, deaths, drop = FALSE]
    q[lost] <- (at_deaths / S[cbind(seq_len(n), own)])[lost]
    a <- drop((abs(alive - S) * known) %*% grid) / pmax(size, 1)
    list(M = colMeans(at_deaths + q * (1 - 2 * at_deaths)), a = a)
  }
  plain <- distances(matrix(km$surv, n, length(km$surv), byrow = TRUE))
  model <- distances(exp(outer(exp(fit$linear.predictors), log(base$surv))))
  c(1 - sum(w * model$M) / sum(w * plain$M), sum((w * (1 - model$M / plain$M))[plain$M > 0]),
    1 - sum(model$a) / sum(plain$a), 1 - sum(model$a^2) / sum(plain$a^2))
}

one_data_set <- function(R, tau, n, staggered) {
  x <- runif(n, 0, sqrt(3))
  lifetime <- rexp(n, R^-x)
  follow_up <- tau * (1 - staggered * runif(n))
  measures(x, pmin(lifetime, follow_up), as.numeric(lifetime <= follow_up), -log(R))
}
