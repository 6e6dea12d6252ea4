# Writes validation.json. Run it in this folder: Rscript make_validation.R
suppressMessages({library(survival); library(riskRegression); library(prodlim); library(rms); library(jsonlite)})
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)

# Two simple rules give the risks, so that the tests can work out the very same ones. Both have ties.
rules <- function(first, second, times) list(
  first = 1 - exp(-outer(exp(first), times)), second = 1 - exp(-outer(exp(second), times)))

scores <- function(d, risks, times, cause) {
  found <- if (is.null(cause)) Score(risks, Surv(time, status) ~ 1, d, times = times, summary = "ipa", cens.model = "km")
           else Score(risks, Hist(time, status) ~ 1, d, times = times, summary = "ipa", cens.model = "km", cause = cause)
  own <- function(table) as.data.frame(table)[table$model == "first", -1]
  pair <- function(table) as.data.frame(table)[table$reference == "first", -(2:3)]
  list(auc = own(found$AUC$score), brier = own(found$Brier$score),
       auc_gain = pair(found$AUC$contrasts), brier_gain = pair(found$Brier$contrasts))
}

at_time <- function(d, risk, tau, w = rep(1, nrow(d))) {
  d <- transform(d, risk = risk, w = w, index = log(-log(1 - risk)), y = pmin(time, tau), e = status * (time <= tau))
  pairs <- function(timewt) with(concordance(Surv(time, status) ~ risk, d, weights = w, reverse = TRUE, ymax = tau,
                                             timewt = timewt), c(concordance, sqrt(var)))
  slope <- coxph(Surv(y, e) ~ index, d, weights = w, robust = TRUE, control = tight)
  smooth <- coxph(Surv(y, e) ~ rcs(index, quantile(rep(index, w), c(0.1, 0.5, 0.9))), d, weights = w, control = tight)
  baseline <- max(basehaz(smooth, centered = FALSE)$hazard)
  observed <- 1 - exp(-baseline * exp(drop(model.matrix(smooth) %*% coef(smooth))))
  km <- summary(survfit(Surv(y, e) ~ 1, d, weights = w), tau)$surv
  list(concordance = pairs("n"), uno_concordance = pairs("n/G2"), slope = c(coef(slope), sqrt(vcov(slope))),
       ici = weighted.mean(abs(observed - risk), w), observed_expected = (1 - km) / weighted.mean(risk, w))
}

months <- transform(gbsg, time = ceiling(rfstime / 30))
times <- c(12, 30.5, 60)
risks <- with(months, rules(-5.2 + 0.5 * log(nodes), -5.5 + 0.4 * grade, times))
blood <- transform(mgus2, time = ifelse(pstat == 1, ptime, futime), status = ifelse(pstat == 1, 1, 2 * death))
later <- c(24, 120)
competing <- with(blood, rules(-9.5 + 0.06 * age, -5.5 + 0.3 * (sex == "M"), later))
index <- log(-log(1 - competing$first[, 2]))
result <- list(
  gbsg = scores(months, risks, times, NULL),
  gbsg_times = lapply(1:3, function(k) at_time(months, risks$first[, k], times[k])),
  gbsg_weighted = at_time(months, risks$first[, 3], 60, 1 + months$pid %% 3),
  # In riskRegression 2022.11.28, AUC's standard error is right for cause 1 alone. So the causes swap numbers.
  mgus2 = scores(transform(blood, status = c(0, 2, 1)[status + 1]), competing, later, 1),
  mgus2_slope = with(cmprsk::crr(pmin(blood$time, 120), blood$status * (blood$time <= 120), index, failcode = 2,
                                 gtol = 1e-12), c(coef, sqrt(var)))
)
writeLines(toJSON(result, digits = I(13), auto_unbox = TRUE, dataframe = "columns"), "validation.json")
