# R's side of each benchmark. Arguments: the job, the contender and the folder of its data.
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
job <- arguments[1]
contender <- arguments[2]
path <- function(name) file.path(arguments[3], name)
header <- jsonlite::fromJSON(path("header.json"))
data <- as.data.frame(lapply(setNames(nm = header$columns), function(name) readBin(path(name), "double", header$rows)))
X <- as.matrix(data[startsWith(names(data), "x")])
model <- as.formula(paste("Surv(time, event) ~", paste(colnames(X), collapse = " + ")))
y <- if (is.null(data$start)) Surv(data$time, data$event) else Surv(data$start, data$time, data$event)
control <- coxph.control()

bare_fit <- function(X, y, init = NULL, strata = NULL) {
  fitter <- if (ncol(y) == 3) agreg.fit else coxph.fit
  fitter(X, y, strata, NULL, init, control, NULL, "efron", NULL, resid = FALSE)
}

# The rows are sorted once, so that the likelihood of all of them is one cumulative sum.
leave_one_out <- function() {
  rows <- order(-data$time)
  X <- X[rows, ]
  y <- unclass(y)[rows, ]
  dead <- y[, 2] == 1
  sum(vapply(seq_along(rows), function(i) {
    fit <- bare_fit(X[-i, ], y[-i, ], full$coefficients)
    eta <- drop(X %*% fit$coefficients)
    sum((eta - log(cumsum(exp(eta))))[dead]) - fit$loglik[2]
  }, 0))
}

# Each replicate starts from the whole table's coefficients.
reweigh <- function() {
  y <- unclass(y)
  X <- cbind(1, X)
  analysis <- function(rows, near = NULL) {
    arm <- data$arm[rows]
    treatment <- glm.fit(X[rows, ], arm, start = near$treatment, family = binomial())
    weights <- 1 / ifelse(arm == 1, treatment$fitted.values, 1 - treatment$fitted.values)
    outcome <- coxph.fit(cbind(arm), y[rows, ], NULL, NULL, near$outcome, control, weights, "efron", NULL, resid = FALSE)
    list(treatment = treatment$coefficients, outcome = outcome$coefficients)
  }
  full <- analysis(seq_len(nrow(X)))
  sd(apply(counts, 2, function(count) analysis(rep.int(seq_along(count), count), full)$outcome))
}

resample <- function() {
  y <- unclass(y)
  full <- bare_fit(X, y)
  apply(apply(counts, 2, function(count) {
    rows <- rep.int(seq_along(count), count)
    bare_fit(X[rows, ], y[rows, ], full$coefficients)$coefficients
  }), 1, sd)
}

by_group <- function() sapply(split(seq_len(nrow(X)), data$group), function(rows) {
  if (contender == "R coxph") coef(coxph(model, data[rows, ])) else bare_fit(X[rows, ], y[rows, ])$coefficients
})

# The rows are sorted once, and each fit starts from that without its marker. A score test takes no step.
scan <- function() {
  rows <- order(data$time)
  X <- cbind(X, 0)[rows, ]
  y <- unclass(y)[rows, ]
  last <- ncol(X)
  start <- c(bare_fit(X[, -last], y)$coefficients, 0)
  steps <- coxph.control(iter.max = if (job == "scan") 20 else 0)
  vapply(seq_len(ncol(markers)), function(k) {
    X[, last] <- markers[rows, k]
    fit <- coxph.fit(X, y, NULL, NULL, start, steps, NULL, "efron", NULL, resid = FALSE)
    if (job == "scan") fit$coefficients[last] / sqrt(fit$var[last, last]) else sqrt(fit$score)
  }, 0)
}

score <- function() {
  found <- riskRegression::Score(list(risk), Surv(time, event) ~ 1, data, times = times_scored, null.model = FALSE,
                                 cens.model = "km", contrasts = FALSE)
  # At this size, version 2022.11.28 gives AUC a standard error that is several times too small. It is not compared.
  c(found$AUC$score$AUC, found$Brier$score$Brier, found$Brier$score$se)
}

standardize <- function() {
  data$x0 <- factor(data$x0)
  fit <- do.call(coxph, list(model, quote(data), x = TRUE))
  found <- ate(fit, data = data, treatment = "x0", times = seq(0.05, 0.9, length.out = 10), verbose = FALSE)$diffRisk
  100 * c(found$estimate, found$se)
}

states <- function() {
  fit <- survfit(Surv(start, time, factor(to)) ~ 1, data, id = id, istate = factor(state), timefix = FALSE)
  found <- summary(fit, times = seq(0.3, 3, 0.3))
  100 * c(found$pstate[, order(fit$states)], found$std.err[, order(fit$states)])
}

merged <- function() {
  rows <- tmerge(subjects[c("id", "time")], subjects, id, dead = event(time, event))
  rows <- tmerge(rows, data, id, x0 = tdc(day, x0))
  c(nrow(rows), sum(rows$dead), sum(rows$x0 * (rows$tstop - rows$tstart), na.rm = TRUE))
}

# All eight measures at time 1, with no standard errors, through the bare fitters.
all_measures <- function(risk, d) {
  y <- cbind(pmin(d$time, 1), d$event * (d$time <= 1))
  index <- log(-log(1 - risk))
  pairs <- function(timewt) concordancefit(Surv(d$time, d$event), risk, ymax = 1, timewt = timewt, reverse = TRUE,
                                           timefix = FALSE, std.err = FALSE)$concordance
  found <- riskRegression::Score(list(risk), Surv(time, event) ~ 1, d, times = 1, se.fit = FALSE, summary = "ipa",
                                 cens.model = "km", contrasts = FALSE)
  spline <- Hmisc::rcspline.eval(index, quantile(index, c(0.1, 0.5, 0.9)), inclx = TRUE)
  smooth <- coxph(Surv(y[, 1], y[, 2]) ~ spline, timefix = FALSE)
  observed <- 1 - exp(-max(basehaz(smooth, centered = FALSE)$hazard) * exp(spline %*% coef(smooth)))
  overall <- 1 - min(survfit(Surv(y[, 1], y[, 2]) ~ 1, timefix = FALSE, se.fit = FALSE)$surv)
  c(pairs("n"), pairs("n/G2"), found$AUC$score$AUC, found$Brier$score$Brier[2], found$Brier$score$IPA[2],
    overall / mean(risk), bare_fit(cbind(index), y)$coefficients, mean(abs(observed - risk)))
}

optimism <- function() rowMeans(apply(counts, 2, function(count) {
  rows <- rep.int(seq_along(count), count)
  fit <- coxph(model, data[rows, ], model = TRUE, timefix = FALSE)
  risk <- drop(1 - exp(-with(basehaz(fit, centered = FALSE), max(hazard[time <= 1])) * exp(X %*% coef(fit))))
  all_measures(risk[rows], data[rows, ]) - all_measures(risk, data)
}))

lasso <- function() {
  is_wide <- ncol(X) > nrow(X)
  options <- list(X, y, family = "cox", lambda = readBin(path("penalties"), "double", 100),
                  thresh = if (is_wide) 1e-7 else 1e-9)
  fit <- if (startsWith(job, "path")) do.call(glmnet::glmnet, options)
         else do.call(glmnet::cv.glmnet, c(options, list(foldid = data$fold + 1)))$glmnet.fit
  as.matrix(fit$beta)[, if (is_wide) c(10, 20, 30) else c(10, 50, 100)]
}

table2 <- function() {
  cells <- data.frame(R = rep(c(2, 4, 16, 64), each = 3),
                      tau = c(Inf, 2.89, 0.36, Inf, 5.16, 0.58, Inf, 16.8, 1.12, Inf, 55.2, 1.84))
  arm <- function(n, staggered) mapply(function(R, tau) {
    rowMeans(replicate(header$size / 36, one_data_set(R, tau, n, staggered)))
  }, cells$R, cells$tau)
  list(arm(500, 0), arm(200, 1), arm(500, 1))
}

beside <- function(name) sub("peers.R$", name, sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
if (job == "table2") source(beside("table2.R"))
if (startsWith(job, "paper")) source(beside("paper.R"))
if (job == "merge") subjects <- data[!duplicated(data$id), ]
if (job == "cvl") full <- bare_fit(X, y)
if (job == "score") risk <- 1 - exp(-outer(exp(0.2 * data$x0 + 0.2 * data$x1), times_scored <- seq(0.2, 2, 0.2)))
if (job %in% c("score", "optimism", "standardize")) suppressMessages(library(riskRegression))
if (contender == "R flexsurv") suppressMessages(library(flexsurv))
if (contender == "R glmnet") suppressMessages(library(glmnet))
if (job %in% c("bootstrap", "bootstrap_large", "optimism", "weighted")) counts <- matrix(readBin(path("counts"), "double", header$rows * header$size), header$rows)
if (startsWith(job, "scan")) markers <- matrix(readBin(path("markers"), "integer", header$rows * header$size, size = 1), header$rows)
set.seed(1)
call <- switch(job,
  table2 = function() { table2(); unlist(lapply(split(data, data$set), function(set) measures(set$x, set$time, set$event))) },
  many = function() tail(lapply(seq(100, 5075, length.out = header$size), function(n) coef(coxph(model, data[seq_len(n), ]))), 1),
  paper = , paper_formulas = paper,
  cvl = leave_one_out,
  bootstrap = , bootstrap_large = resample,
  weighted = reweigh,
  groups = by_group,
  scan = , scan_score = scan,
  score = score,
  standardize = standardize,
  states = states,
  merge = merged,
  optimism = optimism,
  path_wide = , path_tall = , folds_wide = , folds_correlated = , folds_tall = lasso,
  pspline = function() tail(coef(coxph(update(model, ~ pspline(x0) + . - x0), data)), 4),
  flexible = function() tail(coef(flexsurv::flexsurvspline(model, data = data, k = 2)), 5),
  gengamma = function() tail(coef(flexsurvreg(model, data = data, dist = "gengamma")), 5),
  distributions = function() {  # the fits alone, with no means or milestones
    families <- c("exp", "weibull", "gompertz", "lnorm", "llogis", "gamma", "gengamma")
    splines <- expand.grid(k = 1:3, scale = c("hazard", "odds", "normal"), stringsAsFactors = FALSE)
    sort(unname(c(sapply(families, function(dist) flexsurvreg(model, data = data, dist = dist)$AIC),
           mapply(function(k, scale) flexsurvspline(model, data = data, k = k, scale = scale)$AIC, splines$k, splines$scale))))
  },
  survreg = function() coef(survreg(model, data)),
  frailty = function() coef(coxph(update(model, ~ . + frailty(group)), data)),
  tt = function() coef(coxph(update(model, ~ . + tt(x0)), data, tt = function(x, t, ...) x * log(t + 1), timefix = FALSE)),
  piecewise = function() sapply(1:3, function(k) {
    glm.fit(cbind(1, X), data$cause == k, offset = log(data$time), family = poisson())$coefficients
  }),
  fine_gray = function() with(cmprsk::crr(data$time, data$cause, X), c(coef, sqrt(diag(var)))),
  if (contender == "R coxph") function() coef(coxph(model, data)) else function() bare_fit(X, y, NULL, data$stratum)$coefficients
)

# R compiles nothing of note, so a call of more than 20 seconds stands for a warm one too.
times <- c()
repeat {
  started <- Sys.time()
  answer <- call()
  times <- c(times, as.numeric(Sys.time() - started, units = "secs"))
  if (sum(times) > 20 || (length(times) > 3 && sum(times[-1]) > 1)) break
}
warm <- median(if (length(times) > 1) times[-1] else times)
result <- list(first = times[1], warm = warm, rest = sum(times[-1]), answer = I(as.vector(unlist(answer))))
cat(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA, na = "null"), "\n")
