# The study of docs/guides/paper.md on all cores. No package standardises all four models with these errors, so the
# influences are written out, as vector arithmetic. The times are untied.
suppressMessages(library(flexsurv))

cox_gap <- function(X, time, event, w = rep(1, length(time))) {
  fit <- coxph(Surv(time, event) ~ X, weights = w, robust = FALSE, timefix = FALSE)
  b <- coef(fit)
  relative <- exp(drop(X %*% b))
  later <- function(values) rev(cumsum(rev(values)))  # the rows are in order of time
  at_risk <- later(w * relative)
  means <- apply(w * relative * X, 2, later) / at_risk
  jumps <- w * event / at_risk
  on_b <- (w * (event * (X - means) - relative * (X * cumsum(jumps) - apply(jumps * means, 2, cumsum)))) %*% fit$var
  jumps <- jumps * (time <= 1)
  on_hazard <- jumps - w * relative * cumsum(jumps / at_risk) - on_b %*% colSums(jumps * means)
  arms <- lapply(0:1, function(arm) {
    X[, 1] <- arm
    ratio <- exp(drop(X %*% b))
    risk <- 1 - exp(-sum(jumps) * ratio)
    slopes <- w * (1 - risk) * ratio / sum(w)
    mean <- weighted.mean(risk, w)
    cbind(mean, w * (risk - mean) / sum(w) + on_hazard * sum(slopes) + on_b %*% colSums(sum(jumps) * slopes * X))
  })
  gap <- arms[[2]] - arms[[1]]
  list(estimate = gap[1, 1], influence = gap[, 2])
}

weighted_gap <- function(set) {
  Z <- cbind(1, set$x1)
  p <- glm.fit(Z, set$x0, family = binomial())$fitted.values
  gap <- cox_gap(cbind(set$x0), set$time, set$event, ifelse(set$x0 == 1, 1 / p, 1 / (1 - p)))
  scores <- (set$x0 - p) * Z  # minus these are the slopes of the log weights
  gap$influence <- gap$influence - scores %*% solve(crossprod(Z, p * (1 - p) * Z), crossprod(scores, gap$influence))
  gap
}

spline_gap <- function(set) {
  fit <- flexsurvspline(Surv(time, event) ~ x0 + x1, data = set, k = 2, hessian = FALSE)
  theta <- coef(fit)
  D <- cbind(basis(fit$knots, log(set$time)), set$x0, set$x1)
  rises <- cbind(dbasis(fit$knots, log(set$time)), 0, 0)
  rises <- set$event * rises / drop(rises %*% theta)
  hazard <- exp(drop(D %*% theta))
  on_theta <- ((set$event - hazard) * D + rises) %*% solve(crossprod(D, hazard * D) + crossprod(rises))
  arms <- lapply(0:1, function(arm) {
    D <- cbind(basis(fit$knots, 0 * set$time), arm, set$x1)
    hazard <- exp(drop(D %*% theta))
    risk <- 1 - exp(-hazard)
    cbind(mean(risk), (risk - mean(risk)) / nrow(D) + on_theta %*% colMeans(exp(-hazard) * hazard * D))
  })
  gap <- arms[[2]] - arms[[1]]
  list(estimate = gap[1, 1], influence = gap[, 2])
}

one_paper <- function(set) {
  set <- set[order(set$time), ]
  gaps <- list(cox_gap(cbind(set$x0), set$time, set$event), cox_gap(cbind(set$x0, set$x1), set$time, set$event),
               weighted_gap(set), spline_gap(set))
  sapply(gaps, function(gap) c(gap$estimate, sqrt(sum(gap$influence^2))))
}

sets <- split(data, data$set)
paper <- function() {
  cores <- length(parallel::mcaffinity())
  100 * Reduce(`+`, parallel::mclapply(sets, one_paper, mc.cores = cores)) / length(sets)
}
