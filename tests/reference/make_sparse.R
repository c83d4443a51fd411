# Writes sparse.json. Run from the project's folder: Rscript tests/reference/make_sparse.R
library(survival)

# The same made-up cohort as `wards()` in tests/patients.py.
i <- 0:399
d <- data.frame(x = sin(i), z = cos(3 * i), ward = c("A", "B", "C", "D")[i %% 4 + 1], w = 1 + i %% 3)
d$wait <- -log((i * 0.6180339887 + 0.3) %% 1) * 4 * exp(-0.5 * d$x - 0.4 * (d$ward == "B"))
d$stop <- pmin(d$wait, 3 + i %% 7)
d$dead <- d$wait == d$stop
d$day <- ceiling(d$stop)

# Person-days, for the complementary log-log model.
days <- d[rep(seq_len(nrow(d)), d$day), ]
days$t <- sequence(d$day)
days$y <- as.numeric(days$dead & days$t == days$day)
tight <- glm.control(1e-14, 100)
cloglog <- function(weight) {
  days$k <- weight
  fit <- glm(y ~ 0 + factor(t) + x + I(ward == "B") + I(ward == "C") + I(ward == "D"),
             binomial("cloglog"), days, weights = k, control = tight)
  null <- glm(y ~ 0 + factor(t), binomial("cloglog"), days, weights = k, control = tight)
  list(log_ratio = tail(coef(fit), 4)[c(2:4, 1)], log_rate = head(coef(fit), -4),
       log_likelihood = logLik(fit), null_log_likelihood = logLik(null))
}

# A coefficient that runs away leaves the fit that is stratified on its direction.
limit <- function(formula, dead) {
  d$event <- dead
  fit <- coxph(formula, d, robust = TRUE, control = coxph.control(eps = 1e-12, toler.chol = 1e-13))
  list(log_ratio = coef(fit), robust = sqrt(diag(fit$var)), model = sqrt(diag(fit$naive.var)))
}

answers <- list(
  cloglog = cloglog(1),
  weighted_cloglog = cloglog(days$w),
  empty_level = limit(Surv(stop, event) ~ I(ward == "B") + I(ward == "D") + x + strata(ward == "C"),
                      d$dead & d$ward != "C"),
  empty_reference = limit(Surv(stop, event) ~ x + I(ward == "C") + I(ward == "D") + strata(ward == "A"),
                          d$dead & d$ward != "A")
)
numbers <- function(x) paste0("[", paste(sprintf("%.15g", x), collapse = ", "), "]")
entry <- function(x) paste0("{", paste0('"', names(x), '": ', sapply(x, numbers), collapse = ", "), "}")
lines <- paste0('"', names(answers), '": ', sapply(answers, entry), collapse = ",\n")
writeLines(c("{", lines, "}"), "tests/reference/sparse.json")
