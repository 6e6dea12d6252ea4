# Estimated weights: Rscript tests/reference/make_weights.R, with riskRegression, nnet and jsonlite.
suppressMessages({library(survival); library(riskRegression)})
found <- list()

d <- subset(rotterdam, nodes > 0)
d$t <- d$dtime + 1e-4 * seq_len(nrow(d)); d$ln <- log(d$nodes); d$lp <- log1p(d$pgr)
d$hormon <- factor(d$hormon); d$grade <- factor(d$grade)
terms <- "age + meno + size + grade + chemo + ln + lp"
treatment <- glm(paste("hormon ~", terms), binomial, d)
found$logistic <- unname(coef(treatment))
sizes <- nnet::multinom(size ~ age + ln, d, trace = FALSE, reltol = 1e-16, maxit = 1000)
found$multinomial <- unname(fitted(sizes)[1:5, ])

robust <- function(model, censoring, data, times, ...) {
  own <- ate(model, treatment = treatment, censor = censoring, data = data, times = times, verbose = FALSE, ...)
  mean <- own$meanRisk[order(own$meanRisk$treatment, own$meanRisk$time), ]
  list(estimate = mean$estimate, se = mean$se, difference = own$diffRisk$se)
}
outcome <- coxph(as.formula(paste("Surv(t, death) ~ hormon +", terms)), d, x = TRUE)
lost <- coxph(Surv(t, death == 0) ~ hormon + age, d, x = TRUE)
found$risks <- robust(outcome, lost, d, 1826.25)

judged <- Score(list(predictRisk(outcome, d, 3000)), Hist(t, death) ~ hormon + age, d, times = 3000,
                cens.model = "cox", null.model = FALSE, conservative = FALSE)
found$score <- list(auc = unlist(judged$AUC$score[, c("AUC", "se")]), brier = unlist(judged$Brier$score[, c("Brier", "se")]))

p <- pbc[1:312, ]
p$t <- p$time + 1e-4 * seq_len(312); p$edema <- factor(p$edema > 0); p$lb <- log(p$bili)
treatment <- glm(edema ~ age + lb, binomial, p)
causes <- CSC(Hist(t, status) ~ edema + age + lb, p)
found$incidences <- robust(causes, coxph(Surv(t, status == 0) ~ age, p, x = TRUE), p, c(1000, 2000), cause = 2)

# Cox weights of censoring, where a failure goes ahead of a censoring at the same time.
g <- gbsg[1:300, ]; g$month <- ceiling(g$rfstime / 30); g$lost <- 1 - g$status
rows <- survSplit(Surv(month, lost) ~ ., g, cut = 1:90, start = "start")
rows$lost[rows$month == max(rows$month)] <- 0  # the close of the study
rows$stop <- rows$month - 0.5 * (!duplicated(rows$pid, fromLast = TRUE) & rows$lost == 0)
hazards <- predict(coxph(Surv(start, stop, lost) ~ age + hormon, rows), type = "expected")
found$cox_weights <- exp(ave(hazards, rows$pid, FUN = cumsum) - hazards)[seq(1, nrow(rows), 199)]
pooled <- glm(lost ~ age + hormon + start, binomial, rows[rows$stop == rows$month, ])
hazards <- -log1p(-predict(pooled, rows, type = "response"))
found$logistic_weights <- exp(ave(hazards, rows$pid, FUN = cumsum) - hazards)[seq(1, nrow(rows), 199)]

# A case-cohort sample of rotterdam.
r <- rotterdam; r$drawn <- r$pid %% 7 == 0; r$case <- r$death == 1 & r$dtime < 1200; r$t <- pmin(r$dtime, 1200)
s <- r[r$case | r$drawn, ]
sampled <- function(...) { fit <- cch(Surv(t, case) ~ age + nodes, s, ~drawn, ~pid, ...); list(unname(coef(fit)), unname(sqrt(diag(fit$var)))) }
found$lin_ying <- sampled(cohort.size = nrow(r), method = "LinYing")
found$lin_ying_robust <- sampled(cohort.size = nrow(r), method = "LinYing", robust = TRUE)
found$borgan <- sampled(stratum = ~I(meno + 1), cohort.size = table(r$meno + 1), method = "II.Borgan")

jsonlite::write_json(found, "tests/reference/weights.json", digits = 11, auto_unbox = TRUE)
