# Writes paths.json. Run it in this folder: Rscript make_paths.R
suppressMessages({library(survival); library(glmnet); library(jsonlite)})
glmnet.control(fdev = 0, epsnr = 1e-12, mxitnr = 200)

# Columns from a rule that the tests repeat: correlated, and more of them than rows.
d <- transform(veteran, w = 1 + seq_along(time) %% 3, o = age / 100)
X <- cbind(model.matrix(~ karno + age + diagtime + celltype, d)[, -1],
           outer(seq_len(137), 1:150, function(i, j) sin(i * j^2 / 7) + cos(i) / 2))
penalties <- c(0.3, 0.15, 0.08, 0.05)
path <- function(columns, y = Surv(d$time, d$status), ...) {
  t(as.matrix(glmnet(X[, columns], y, family = "cox", lambda = penalties, thresh = 1e-16, maxit = 1e7, ...)$beta))
}
folds <- seq_len(137) %% 4
loglik <- function(eta, rows) coxph(Surv(time, status) ~ offset(eta), data.frame(d, eta)[rows, ], ties = "breslow")$loglik
cvl <- Reduce(`+`, lapply(0:3, function(k) {
  fit <- glmnet(X[folds != k, 1:20], Surv(d$time, d$status)[folds != k], family = "cox", lambda = penalties, thresh = 1e-16)
  apply(X[, 1:20] %*% as.matrix(fit$beta), 2, function(eta) loglik(eta, TRUE) - loglik(eta, folds != k))
}))
result <- list(
  penalties = penalties, lasso = path(1:156), elastic = path(1:156, alpha = 0.4), ridge = path(1:20, alpha = 0),
  weighted = path(1:20, weights = d$w, offset = d$o, penalty.factor = c(0, 2, rep(1, 18))),
  cvl = unname(cvl), grid = glmnet(X, Surv(d$time, d$status), family = "cox", alpha = 0.4)$lambda[1:3]
)
writeLines(toJSON(result, digits = I(9)), "paths.json")
