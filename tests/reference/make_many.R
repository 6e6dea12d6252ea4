# Writes many.json. Run it in this folder: Rscript make_many.R
suppressMessages({library(survival); library(jsonlite)})
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 200)
d <- transform(veteran, w = 1 + seq_along(time) %% 3, family = seq_along(time) %/% 3, o = age / 100)
d$start <- d$time %/% 3 * (seq_along(d$time) %% 2 == 0)
markers <- with(d, cbind(karno, diagtime, prior, rare = family %% 15 == 0, gaps = ifelse(family %% 7 == 0, NA, karno %% 30)))

scan <- function(formula, ties = "efron", weighted = FALSE) {
  d$weight <- if (weighted) d$w else 1
  fit <- function(formula, data, ...) do.call(coxph, list(formula, data, weights = data$weight, ties = ties, ...))
  null <- fit(as.formula(formula), d, control = tight)
  each <- apply(markers, 2, function(g) {
    whole <- fit(update(as.formula(formula), ~ . + g), cbind(d, g), control = tight)
    g[is.na(g)] <- weighted.mean(g, d$weight, na.rm = TRUE)
    at_null <- fit(update(as.formula(formula), ~ . + g), cbind(d, g), init = c(coef(null), 0), iter.max = 0)
    c(coef(whole)["g"], sqrt(vcov(whole)["g", "g"]), at_null$score)
  })
  list(formula = formula, ties = ties, weighted = weighted, coef = each[1, ], se = each[2, ], score = each[3, ])
}
scans <- list(scan("Surv(time, status) ~ 1"), scan("Surv(time, status) ~ age + celltype", "breslow"),
              scan("Surv(time, status) ~ age + offset(o) + strata(trt)", weighted = TRUE),
              scan("Surv(start, time, status) ~ age + strata(celltype)"))

by_group <- lapply(split(d, d$celltype), function(part) {
  fit <- coxph(Surv(start, time, status) ~ karno + age + strata(trt), part, weights = w, cluster = family, control = tight)
  unname(rbind(coef(fit), sqrt(diag(fit$naive.var)), sqrt(diag(fit$var))))
})
write_json(list(scans = scans, by_group = by_group), "many.json", digits = 12, auto_unbox = TRUE)
