# Writes reporting.json. Run it in this folder: Rscript make_reporting.R
suppressMessages({library(survival); library(riskRegression); library(mice); library(rms); library(jsonlite)})
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)
found <- list()

read_ate <- function(fit, data, treatment, times, ...) {
  got <- ate(fit, data = data, treatment = treatment, times = times, verbose = FALSE, ...)
  risk <- got$meanRisk[order(got$meanRisk$treatment)]
  list(estimate = risk$estimate, se = risk$se, lower = risk$lower, difference = got$diffRisk$estimate,
       difference_se = got$diffRisk$se, ratio = got$ratioRisk$estimate, ratio_se = got$ratioRisk$se)
}
r <- transform(rotterdam, years = dtime / 365.25, hormon = factor(hormon), n = log1p(nodes), p = log1p(pgr))
found$ate_tied <- read_ate(coxph(Surv(years, death) ~ hormon + age + size + grade + n + p + chemo, r, x = TRUE), r, "hormon", c(5, 10))
# With tied times, the influence of version 2022.11.28 is not survival's dfbeta, and its errors are too small.
u <- transform(r, years = years + pid / 1e6)
fit <- coxph(Surv(years, death) ~ hormon + age + size + grade + n + p + chemo, u, x = TRUE, control = tight)
found$ate <- read_ate(fit, u, "hormon", c(5, 10))
fit <- coxph(Surv(years, death) ~ strata(hormon) + age + n, u, x = TRUE, control = tight)
found$ate_strata <- read_ate(fit, u, "hormon", c(5, 10))
m <- transform(mgus2, time = ifelse(pstat == 1, ptime, futime) + id / 1e4, cause = ifelse(pstat == 1, 1, 2 * death))
found$ate_causes <- read_ate(CSC(Hist(time, cause) ~ sex + age, m), m, "sex", c(60, 120), cause = 1, product.limit = FALSE)

d <- droplevels(subset(colon, etype == 2 & rx != "Lev"))
d$w <- 0.5 + d$id %% 7 / 3
d$family <- d$id %/% 4
found$subgroups <- lapply(c(sex = "sex", node4 = "node4", differ = "differ"), function(name) {
  d$g <- factor(d[[name]])
  fit <- coxph(Surv(time, status) ~ age + g / rx, d, control = tight)
  own <- grep("rx", names(coef(fit)))
  list(estimate = exp(coef(fit))[own], upper = exp(confint(fit))[own, 2], n = c(table(d$g)),
       events = c(tapply(d$status, d$g, sum)),
       p = anova(coxph(Surv(time, status) ~ age + g + rx, d, control = tight), fit)[2, 4])
})
at <- summary(survfit(Surv(time, status) ~ rx, d), times = 1826)
found$km <- c(diff(at$surv), sqrt(sum(at$std.err^2)))
all <- transform(subset(colon, etype == 2), w = 0.5 + id %% 7 / 3, family = id %/% 4)
found$robust_logrank <- c(
  coxph(Surv(time, status) ~ rx, all, weights = w, ties = "breslow", robust = TRUE)$rscore,
  coxph(Surv(time, status) ~ rx + strata(sex), all, weights = w, cluster = family, ties = "breslow")$rscore,
  coxph(Surv(time, status) ~ as.integer(rx), all, cluster = family, ties = "breslow")$rscore)

fit <- cph(Surv(rfstime, status) ~ rcs(age, 4) * hormon + rcs(log(nodes), 3), gbsg, eps = 1e-8)
tests <- anova(fit)
found$nonlinear <- tests[grep("^ Nonlinear", rownames(tests))[1:2], 1]

filled <- lapply(1:5, function(k) {
  for (name in c("chol", "stage")) {
    gaps <- is.na(pbc[[name]])
    pbc[[name]][gaps] <- pbc[[name]][!gaps][(seq_len(sum(gaps)) * (2 * k + 5)) %% sum(!gaps) + 1]
  }
  pbc
})
fits <- function(formula) as.mira(lapply(filled, function(d) coxph(formula, d, control = tight, model = TRUE)))
whole <- fits(Surv(time, status == 2) ~ age + log(chol) + factor(stage))
pooled <- pool(whole)
found$pool <- c(pooled$pooled[c("estimate", "t", "df", "fmi")], list(p = summary(pooled)$p.value))
smaller <- fits(Surv(time, status == 2) ~ age + log(chol))
found$D1 <- lapply(list(pooled$pooled$dfcom[1], NULL), function(df) {
  mitml::testModels(whole$analyses, smaller$analyses, method = "D1", df.com = df)$test[1:4]
})

r$start <- r$years / 3 * (r$pid %% 2)
r$ages <- tcut(r$age, c(0, 50.3, 60.5, 200))
r$period <- tcut(rep(0, nrow(r)), c(0, 2, 5, 100))
cells <- pyears(Surv(start, years, death) ~ chemo + period + ages, r, scale = 1, data.frame = TRUE)$data
cells <- cells[order(cells$chemo, cells$period, cells$ages), ]
found$rates <- c(cells[c("n", "event", "pyears")], as.data.frame(cipoisson(cells$event, cells$pyears / 1000)))

some <- c(1:8, 130:137)
km <- survfit(Surv(time, status) ~ trt, veteran)
aj <- survfit(Surv(time, factor(status)) ~ 1, pbc)
found$pseudo <- list(survival = pseudo(km, c(30, 100))[some, ], mean = pseudo(km, c(30, 100), "rmst")[some, ],
                     risk = pseudo(aj, c(1000, 3000))[some, , 3], lost = pseudo(aj, c(1000, 3000), "rmst")[some, , 3])
write_json(found, "reporting.json", digits = 12, auto_unbox = TRUE)
