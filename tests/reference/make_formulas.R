# Draws formulas, and stores what R makes of them. Run it in this folder: Rscript make_formulas.R
suppressMessages({library(survival); library(splines); library(jsonlite)})
rcs <- rms::rcs
set.seed(1993)
n <- 180
draw <- function(values, ...) sample(values, n, TRUE, ...)
table <- data.frame(
  x = round(rnorm(n), 2), age = draw(35:80), dose = draw(c(0.1, 0.25, 1.5)), k = draw(1:3), flag = draw(c(TRUE, FALSE)),
  g = draw(c("a", "b", "c")), arm = draw(c("new", "old")), stage = draw(c("low", "mid", "high")),
  m = replace(round(runif(n, 0, 10), 1), sample(n, 15), NA), h = replace(draw(c("u", "v")), sample(n, 10), NA),
  nodes = pmax(round(rexp(n, 0.1), 1) - 2, 0), status = rbinom(n, 1, 0.85)
)
table$time <- ceiling(100 * rexp(n) * exp(-table$x / 3 - table$k / 4))
write.csv(table, "formulas.csv", row.names = FALSE)
table$stage <- ordered(table$stage, c("low", "mid", "high"))
table$band <- cut(table$age, c(30, 50, 65, 90))

# Each list holds the ways to use one column.
numbers <- list(
  x = c("x", "I(x^2)", "scale(x)", "exp(x / 2)", "pmin(x, 0.5, 1)", "abs(x)", "poly(x, 2)", "poly(x, 2, raw=TRUE)",
        "ns(x, knots=0, Boundary.knots=c(-1, 1))", "rcs(x, c(-1, 0, 1))", "ifelse(x > 0, x, 0)"),
  age = c("age", "log(age)", "log(age, 10)", "I(age^12 / 1e21)", "bs(age, degree=1, knots=60, Boundary.knots=c(30, 90))",
          "sqrt(age)", "round(age / 10)", "ns(age, knots=c(50, 60), Boundary.knots=c(40, 70))"),
  dose = c("dose", "log2(dose)")
)
# R learns knots before it drops rows, so these are drawn only with columns that have no gaps.
learnt <- list(
  x = c("ns(x, 2)", "ns(x, df=3)", "bs(x, df=4)", "bs(x, degree=2)", "rcs(x, 3)", "rcs(x, 4)", "cut(x, 3)"),
  age = c("ns(age, 3, Boundary.knots=c(40, 70))", "bs(age, df=4, Boundary.knots=c(40, 75))", "rcs(age)"),
  nodes = c("rcs(nodes, 3)", "rcs(nodes, 4)", "rcs(nodes, 5)")
)
factors <- list(
  g = c("g", "factor(g)", "relevel(factor(g), 'b')", "factor(g, levels=c('c', 'a', 'b'))", "ifelse(g == 'a', 'yes', 'no')",
        "factor(g, labels=c('one', 'two', 'one'))", "factor(g %in% c('a', 'c'))"),
  k = c("factor(k)", "as.factor(k)", "factor(k, levels=3:1, labels=c('C', 'B', 'A'))", "factor(k > 1)"),
  flag = c("factor(flag)", "factor(flag, labels=c('no', 'yes'))", "factor(!flag)"),
  arm = "arm", stage = c("stage", "factor(stage >= 'mid')"), dose = "factor(dose)",
  age = c("band", "cut(age, c(0, 55, 100))", "cut(age, c(35, 50, 65, 80), include.lowest=TRUE)",
          "cut(age, c(-Inf, 50, 60, Inf), right=F, labels=c('young', 'middle', 'old'))")
)
gappy <- list(
  m = c("m", "ifelse(is.na(m), 0, m)", "factor(m > 5)", "ifelse(is.na(m), 0, ifelse(m > 5, 2, 1))", "cut(m, c(1, 5, 10))"),
  h = c("h", "factor(is.na(h))", "ifelse(h == 'u', 'first', h)"), k = "factor(k, levels=c(2, 1))"
)
conditions <- c("flag", "I(k == 2 | x > 1)", "I(stage > 'low')", "I(flag + (k > 1))", "I(g != 'b' & !flag)", "I(k == '2')")
gappy_conditions <- c("is.na(m)", "I(m > 5 & flag)", "I(is.na(m) | m > 3)", "I(h == 'u' | x > 0)")
one <- function(values) values[sample(length(values), 1)]

draw_formula <- function() {
  has_gaps <- runif(1) < 0.35
  pool <- c(numbers, factors, if (has_gaps) gappy else learnt)
  pool <- pool[sample(length(pool))]
  pool <- pool[!duplicated(names(pool))]
  parts <- vapply(pool, one, "")
  is_factor <- parts %in% c(unlist(factors), gappy$h, gappy$k)
  by <- parts[is_factor][1:2]
  stratum <- paste0("strata(", by[1], ")")
  if (runif(1) < 0.2) stratum <- paste0("strata(", by[1], ", ", by[2], ")")
  rest <- parts[!names(parts) %in% names(by)]
  a <- rest[1]; b <- rest[2]; f <- by[2]
  shapes <- c("A + B", "A + B + F", "A * F", "F / A", "A:F", "F:A + B", "A + B + S", "S + A", "A:S", "S:A + B",
              "A * S", "A + A:S + B", "(A + B) * F", "A * B")
  terms <- vapply(strsplit(one(shapes), "")[[1]], function(s) switch(s, A = a, B = b, F = f, S = stratum, s), "")
  extras <- c(if (runif(1) < 0.3) one(c(conditions, if (has_gaps) gappy_conditions)),
              if (runif(1) < 0.15) one(c("offset(x / 4)", "offset(log(k))")))
  paste("Surv(time, status) ~", paste(c(paste(terms, collapse = ""), extras), collapse = " + "))
}

control <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)
fit_in_r <- function(formula) {
  fit <- withCallingHandlers(
    coxph(as.formula(formula), table, control = control, model = TRUE, x = TRUE),
    warning = function(w) if (grepl("beyond boundary", conditionMessage(w))) invokeRestart("muffleWarning")
  )
  if (length(coef(fit)) > 16 || max(abs(fit$linear.predictors)) > 12) return(NULL)
  # The curves of fitted rows, from R's linear predictors and the risk sets: survfit refuses some of these models.
  rows <- as.integer(rownames(fit$model))
  strata <- if (is.null(fit$strata)) rep(1, length(rows)) else fit$strata
  chosen <- sample(length(rows), 3)
  survival <- vapply(chosen, function(i) {
    own <- strata == strata[i]
    offsets <- fit$linear.predictors[own] - fit$linear.predictors[i]
    y <- fit$y[own, ]
    times <- unique(y[y[, 2] == 1 & y[, 1] <= 40, 1])
    exp(-sum(vapply(times, function(t) sum(y[, 1] == t & y[, 2] == 1) / sum(exp(offsets[y[, 1] >= t])), 0)))
  }, 0)
  list(formula = formula, n = fit$n, loglik = fit$loglik[2], df = sum(!is.na(coef(fit))), rows = rows[chosen] - 1,
       survival = survival)
}
cases <- list()
while (length(cases) < 400) {
  formula <- draw_formula()
  found <- tryCatch(fit_in_r(formula), warning = function(w) NULL)  # such as an infinite coefficient
  if (!is.null(found)) cases[[formula]] <- found
}

# Each term's own columns, at fitted values and at new ones.
new <- data.frame(x = c(-4, -0.3, 0.8, 5), age = c(20, 50, 66, 95), nodes = c(0, 1, 10, 90))
terms <- c(numbers$x[c(3, 7:10)], numbers$age[c(5, 8)], learnt$x[1:6], learnt$age, learnt$nodes, "rcs(age, 7)",
           "ns(x, 3, intercept=TRUE)", "bs(x, 5, degree=2)", "scale(x, center=FALSE)", "scale(x, center=1, scale=2)")
bases <- function(rows) lapply(setNames(nm = terms), function(term) {
  frame <- model.frame(reformulate(term), table[rows, ])
  unname(suppressWarnings(model.matrix(terms(frame), model.frame(terms(frame), new)))[, -1, drop = FALSE])
})
cuts <- c(learnt$x[7], factors$age[-1], "cut(age, c(0, 55.55, 55.56, 1000))", "cut(x, c(-9, 0, 9), right=FALSE, include.lowest=TRUE)")
cuts <- lapply(setNames(nm = cuts), function(term) as.character(eval(str2lang(term), table))[1:20])
stored <- list(models = unname(cases), bases = list("180" = bases(1:180), "60" = bases(1:60)), cuts = cuts)
writeLines(toJSON(stored, digits = I(11), auto_unbox = TRUE), "formulas.json")
