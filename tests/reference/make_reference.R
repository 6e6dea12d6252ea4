# Writes the R results that the tests compare with. Run it in this folder: Rscript make_reference.R
library(survival)
library(cmprsk)
library(jsonlite)
library(splines)

save <- function(name, value) {
  writeLines(toJSON(value, digits = I(13), auto_unbox = TRUE, na = "null"), paste0(name, ".json"))
}
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)

# Two rows a subject, with many tied times. Without start times the rows are simply clustered.
set.seed(1972)
n <- 40
entry <- rbinom(n, 4, 0.2)
middle <- entry + sample(6, n, TRUE)
random <- data.frame(
  id = rep(seq_len(n), 2), start = c(entry, middle), time = c(middle, middle + sample(8, n, TRUE)),
  cause = c(rep(0, n), sample(0:2, n, TRUE, c(0.2, 0.5, 0.3))), event = rbinom(2 * n, 1, 0.7),
  x = round(rnorm(2 * n), 2), g = sample(c("a", "b", "c"), 2 * n, TRUE), s = rep(rbinom(n, 1, 0.5), 2),
  w = rep(round(runif(n, 0.5, 3), 1), 2), count = rep(sample(3, n, TRUE), 2), o = round(rnorm(2 * n, 0, 0.3), 2)
)
random$count <- as.numeric(random$count)  # cox.zph fails on integer weights
write.csv(random, "random.csv", row.names = FALSE)

cox_case <- function(data, formula, ties = "efron", weights = NULL, cluster = NULL, rows = 1:2, times = c(2, 5, 9.5)) {
  table <- get(data)
  call <- list(as.formula(formula), table, ties = ties, control = tight, model = TRUE)
  if (!is.null(weights)) call$weights <- table[[weights]]
  if (!is.null(cluster)) call$cluster <- table[[cluster]]
  fit <- do.call(coxph, call)
  kinds <- c(martingale = "martingale", deviance = "deviance", score = "score", schoenfeld = "schoenfeld",
             scaled_schoenfeld = "scaledsch", dfbeta = "dfbeta")
  # A spread of rows keeps the file small.
  thinned <- function(r) as.matrix(r)[seq(1, NROW(r), by = NROW(r) %/% 8), , drop = FALSE]
  curves <- function(stype, ctype) lapply(rows, function(row) {
    curve <- survfit(fit, table[row, ], stype = stype, ctype = ctype)
    at <- summary(curve, times, extend = TRUE)
    list(estimate = at$surv, se = at$std.err, lower = at$lower, upper = at$upper, median = unlist(quantile(curve, 0.5)))
  })
  list(
    data = data, formula = formula, options = list(ties = ties, weights = weights, cluster = cluster),
    rows = I(rows - 1), times = times, coef = I(coef(fit)), vcov = fit$var, loglik = fit$loglik,
    tests = c(2 * diff(fit$loglik), fit$wald.test, fit$score, fit$rscore), concordance = fit$concordance[6:7],
    residuals = lapply(kinds, function(kind) thinned(resid(fit, kind))),
    zph = lapply(c(km = "km", rank = "rank", log = "log"), function(g) cox.zph(fit, g)$table),
    curves = list(breslow = curves(2, 1), efron = curves(2, 2), "kalbfleisch-prentice" = curves(1, 1))
  )
}

grid <- expand.grid(ties = c("efron", "breslow"), strata = 0:1, weights = 0:1, start = 0:1, cluster = 0:1,
                    stringsAsFactors = FALSE)
response <- function(start, status) paste0("Surv(", if (start) "start, ", "time, ", status, ")")
cases <- lapply(split(grid, seq_len(nrow(grid))), function(k) {
  cox_case("random", paste(response(k$start, "event"), "~ x + g", if (k$strata) "+ strata(s)"), k$ties,
           if (k$weights) "w", if (k$cluster) "id")
})
subjects <- pbcseq[pbcseq$day == 0, c("id", "futime", "status", "age")]
visits <- tmerge(subjects[c("id", "age")], subjects, id, cause = event(futime, status))
visits <- tmerge(visits, pbcseq, id, bili = tdc(day, bili), chol = tdc(day, chol))
names(visits)[match(c("tstart", "tstop", "cause"), names(visits))] <- c("start", "stop", "status")
days <- c(30, 200, 500)
save("cox", c(unname(cases), list(
  cox_case("random", "Surv(time, event) ~ x + g + offset(o)", weights = "count"),
  cox_case("veteran", "Surv(time, status) ~ trt + age + celltype + karno", times = days),
  cox_case("veteran", "Surv(time, status) ~ trt + age + celltype + karno", "breslow", times = days),
  cox_case("veteran", "Surv(time, status) ~ ns(karno, 3) + age * factor(trt) + strata(celltype)", times = days),
  cox_case("lung", "Surv(time, status == 2) ~ age + log(ph.karno) + I(wt.loss^2) + strata(sex)", rows = 2:3, times = days),
  cox_case("visits", "Surv(start, stop, status == 2) ~ age + log(bili)", cluster = "id", times = 5 * days)
)))

km_case <- function(start, weights, cluster) {
  formula <- paste(response(start, "event"), "~ s")
  call <- list(as.formula(formula), random)
  if (!is.null(weights)) call$weights <- random[[weights]]
  if (!is.null(cluster)) call$cluster <- random[[cluster]]
  if (start) call$id <- seq_len(nrow(random))
  fit <- do.call(survfit, c(call, robust = !is.null(cluster) || identical(weights, "w")))
  at <- summary(fit, c(2, 5, 9.5))
  list(formula = formula, options = list(weights = weights, cluster = cluster), estimate = at$surv, se = at$std.err,
       lower = at$lower, upper = at$upper, hazard = at$cumhaz, hazard_se = at$std.chaz, median = quantile(fit, 0.5))
}
logrank <- function(formula, rho) {
  test <- survdiff(as.formula(formula), veteran, rho = rho)
  list(formula = formula, rho = rho, chi2 = test$chisq, expected = rowSums(as.matrix(test$exp)))
}
save("kaplan_meier", list(
  curves = list(km_case(0, NULL, NULL), km_case(0, "count", NULL), km_case(0, "w", NULL), km_case(0, "w", "id"),
                km_case(1, NULL, NULL), km_case(1, "w", "id")),
  logrank = list(logrank("Surv(time, status) ~ celltype", 0), logrank("Surv(time, status) ~ celltype + strata(trt)", 1))
))

full <- coxph(Surv(time, status) ~ age + celltype + karno, veteran, control = tight)
penalised <- coxph(Surv(time, status) ~ ridge(age, karno, theta = 500, scale = FALSE), veteran, control = tight)
save("models", list(anova = as.matrix(anova(full)), ridge = list(coef = coef(penalised), vcov = penalised$var, df = penalised$df)))

mgus2$time <- with(mgus2, ifelse(pstat == 1, ptime, futime))
mgus2$cause <- with(mgus2, ifelse(pstat == 1, 1, 2 * death))
mgus2$start <- 0
visits$time <- visits$stop
visits$cause <- visits$status
competing_case <- function(data, start, terms, cuts, times) {
  table <- get(data)
  pieces <- survSplit(Surv(start, time, failed) ~ ., cbind(table, failed = table$cause > 0), cut = cuts, episode = "period")
  stacked <- rbind(cbind(table, second = 0), cbind(table, second = 1))
  X <- model.matrix(as.formula(paste("~", terms)), stacked)[, -1]
  shared <- coxph(Surv(start, time, cause == second + 1) ~ second + I(X * (1 - second)) + I(X * second), stacked, control = tight)
  poisson <- lapply(1:2, function(k) {
    formula <- paste("failed & cause == k ~ 0 + factor(period) + offset(log(time - start)) +", terms)
    fit <- glm(as.formula(formula), poisson, pieces, control = list(epsilon = 1e-14, maxit = 100))
    list(coef = coef(fit), vcov = vcov(fit))
  })
  # In survival 3.5-3 a multi-state fit uses Efron's rule by default, and Breslow's whenever ties= is given.
  cox <- lapply(list(efron = list(), breslow = list(ties = "breslow")), function(ties) {
    formula <- as.formula(paste(response(start, "factor(cause)"), "~", terms))
    fit <- do.call(coxph, c(list(formula, table, id = table$id, control = tight, robust = TRUE, model = TRUE), ties))
    curve <- survfit(fit, table[1:2, ], p0 = c(1, 0, 0))
    list(coef = coef(fit), robust = fit$var, vcov = fit$naive.var, states = curve$pstate[findInterval(times, curve$time), , ])
  })
  # Its curves under Efron's rule disagree with R's own for one cause. These are put together from the latter.
  fits <- lapply(1:2, function(k) {
    formula <- as.formula(paste(response(start, paste("cause ==", k)), "~", terms))
    do.call(coxph, list(formula, table, control = tight, model = TRUE))
  })
  grid <- sort(unique(table$time))
  cox$efron$states <- aperm(perm = c(1, 3, 2), sapply(1:2, simplify = "array", function(row) {
    jumps <- sapply(fits, function(fit) diff(c(0, summary(survfit(fit, table[row, ]), grid)$cumhaz)))
    survival <- exp(-cumsum(rowSums(jumps)))
    failures <- -diff(c(1, survival)) * jumps / pmax(rowSums(jumps), 1e-300)
    cbind(survival, apply(failures, 2, cumsum))[findInterval(times, grid), ]
  }))
  list(data = data, formula = paste(response(start, "cause"), "~", terms), cuts = cuts, times = times, poisson = poisson,
       cox = cox, shared = list(coef = coef(shared), vcov = shared$var))
}
fine_gray_case <- function(data, terms, times, groups = NULL) {
  table <- get(data)
  X <- model.matrix(as.formula(paste("~", terms)), table)[, -1]
  fits <- lapply(1:2, function(k) {
    fit <- crr(table$time, table$cause, X, cengroup = if (is.null(groups)) rep(1, nrow(X)) else table[[groups]],
               failcode = k, gtol = 1e-12, maxiter = 100)
    curve <- predict(fit, X[1:2, ])
    list(coef = fit$coef, vcov = fit$var, loglik = fit$loglik, incidence = t(curve[findInterval(times, curve[, 1]), -1]))
  })
  list(data = data, formula = paste("Surv(time, cause) ~", terms), times = times, fits = fits, groups = groups)
}
aalen_case <- function(data, start, group, times, weights = NULL) {
  table <- get(data)
  call <- list(as.formula(paste(response(start, "factor(cause)"), "~", group)), table, id = table$id)
  if (!is.null(weights)) call$weights <- table[[weights]]
  at <- summary(do.call(survfit, call), times)
  list(data = data, formula = paste(response(start, "cause"), "~", group), times = times, weights = weights,
       estimate = at$pstate, se = at$std.err, lower = at$lower)
}
first_visits <- transform(pbcseq[pbcseq$day == 0, ], time = futime, cause = status)
save("competing", list(
  intervals = as.list(colSums(visits[c("start", "stop", "status", "bili", "chol")], na.rm = TRUE)),
  models = list(competing_case("mgus2", 0, "age + sex", c(60, 180), c(12, 120, 300)),
                competing_case("visits", 1, "age + log(bili)", c(1000, 2500), c(600, 2000, 4000))),
  fine_gray = list(fine_gray_case("mgus2", "age + sex", c(12, 120, 300)),
                   fine_gray_case("first_visits", "age + log(bili)", c(600, 2000, 4000)),
                   fine_gray_case("mgus2", "age + sex", c(12, 120, 300), "sex"),
                   fine_gray_case("first_visits", "age + log(bili)", c(600, 2000, 4000), "stage")),
  aalen_johansen = list(aalen_case("mgus2", 0, "sex", c(12, 120, 300)), aalen_case("visits", 1, "1", c(600, 2000, 4000)),
                        aalen_case("random", 1, "s", c(5, 8, 11), "w"))
))
