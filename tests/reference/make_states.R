# Writes states.json. Run it in this folder: Rscript make_states.R
suppressMessages({library(survival); library(jsonlite)})
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)
found <- list()

# colon as illness and death. A recurrence on the last day is moved back half a day.
deaths <- subset(colon, etype == 2)
ill <- subset(colon, etype == 1 & status == 1)
ill$day <- ill$time - 0.5 * (ill$time == deaths$time[match(ill$id, deaths$id)])
d <- tmerge(deaths[c("id", "rx", "age", "sex", "node4")], deaths, id, dead = event(time, status))
d <- tmerge(d, ill, id, falls = event(day), is_ill = tdc(day))
d$to <- factor(d$falls + 2 * d$dead, 0:2, c("none", "ill", "dead"))
d$from <- factor(d$is_ill, 0:1, c("well", "ill"))
d$w <- 0.5 + d$id %% 7 / 3

by_state <- function(fit, values) values[, match(c("well", "ill", "dead"), fit$states), drop = FALSE]
curves <- function(fit, times) {
  at <- summary(fit, times = times)
  list(estimate = by_state(fit, at$pstate), se = by_state(fit, at$std.err), n = by_state(fit, at$n.risk))
}
times <- c(365, 1826)
fit <- survfit(Surv(tstart, tstop, to) ~ rx, d, id = id, istate = from)
found$groups <- curves(fit, times)
fit <- survfit(Surv(tstart, tstop, to) ~ 1, d, id = id, istate = from, influence = TRUE)
widths <- diff(c(0, fit$time[fit$time < 1826], 1826))
areas <- apply(fit$influence.pstate[, seq_along(widths), ], c(1, 3), function(values) sum(values * widths))
found$means <- list(estimate = by_state(fit, rbind(summary(fit, rmean = 1826)$table[, "rmean"])),
                    se = by_state(fit, rbind(sqrt(colSums(areas^2)))))
found$weighted <- curves(survfit(Surv(tstart, tstop, to) ~ 1, d, id = id, istate = from, weights = w), times)

# Returns to a state, delayed entry and several starting states: bilirubin's bands in pbcseq.
first <- pbcseq[!duplicated(pbcseq$id), ]
visits <- transform(pbcseq, band = ifelse(bili > 2, 2, 1))
p <- tmerge(first[c("id", "age")], first, id, dead = event(futime, status == 2))
p <- tmerge(p, visits, id, band = tdc(day, band), following = event(day, band))
p$to <- factor(ifelse(p$dead, 3, ifelse(p$following == p$band, 0, p$following)), 0:3, c("none", "well", "ill", "dead"))
p$from <- factor(p$band, 1:2, c("well", "ill"))
p <- subset(p, id %% 3 > 0 | tstart > 300)
# Without influence = TRUE, R takes the shares of the starting states as known.
fit <- survfit(Surv(tstart, tstop, to) ~ 1, p, id = id, istate = from, influence = TRUE)
found$returns <- curves(fit, c(100, 1000, 3000))

cox <- function(formula, data, new, ...) {
  fit <- do.call(coxph, list(formula, data, id = data$id, istate = data$from, ties = "breslow", control = tight))
  fit$call$id <- quote(id)
  fit$call$istate <- quote(from)
  result <- list(coef = as.list(coef(fit)), se = sqrt(diag(fit$var)), naive = sqrt(diag(fit$naive.var)), loglik = fit$loglik[2])
  if (!missing(new)) {
    at <- survfit(fit, new, p0 = 1 * (fit$states == "well"), ...)
    result$states <- by_state(at, at$pstate[findInterval(c(1000, 1826), at$time), 1, ])
  }
  result
}
new <- data.frame(age = 60, node4 = 1)
found$cox <- cox(Surv(tstart, tstop, to) ~ age + node4, d, new)
found$cox_returns <- cox(Surv(tstart, tstop, to) ~ age, p, new)

# The models that share, on rows that are stacked by hand.
stack <- rbind(transform(subset(d, from == "well"), k = 1, event = to == "ill"),
               transform(subset(d, from == "well"), k = 2, event = to == "dead"),
               transform(subset(d, from == "ill"), k = 3, event = to == "dead"))
stacked <- function(formula) {
  fit <- coxph(formula, stack, cluster = id, control = tight)
  list(coef = unname(coef(fit)), se = sqrt(diag(fit$var)), loglik = fit$loglik[2])
}
found$shared <- stacked(Surv(tstart, tstop, event) ~ I(node4 * (k == 1)) + I(age * (k > 1)) + I(k == 3) + strata(k > 1))
found$reset <- stacked(Surv(tstop - tstart, event) ~ I(age * (k == 1)) + I(age * (k == 2)) + I(age * (k == 3)) + strata(k))

at <- summary(survfit(Surv(tstart, tstop, status) ~ treat, cgd, id = id, robust = TRUE), times = c(100, 300))
found$mcf <- list(estimate = at$cumhaz, se = at$std.chaz)

labs <- transform(pbcseq, day = day - 100)
m <- tmerge(first[c("id", "age")], first, id, dead = event(futime, status))
m <- tmerge(m, labs, id, chol = tdc(day, chol), platelet = tdc(day, platelet))
m <- tmerge(m, subset(labs, ascites == 1), id, before = cumtdc(day), ascites = event(day))
found$tmerge <- list(rows = nrow(m), some = subset(m, id < 25), sums = colSums(m * m$tstop, na.rm = TRUE))
write_json(found, "states.json", digits = 12, auto_unbox = TRUE, dataframe = "columns", na = "null")
