# R's answers, stored in answers.json so that the tests need no R.
# Needs survival, etm, KMsurv, KernSmooth and jsonlite.
# Run from the project's root: Rscript tests/reference/make.R
suppressMessages({library(survival); library(etm)})
data(bmt, package = "KMsurv")
data(sir.cont, package = "etm")
answers <- list(versions = sapply(c("survival", "etm", "KernSmooth"), function(p) format(packageVersion(p))))

# The waits in cGVHD, taken straight from the wide data.
bmt$id <- seq_len(nrow(bmt))
chronic <- transform(subset(bmt, dc == 1 & tc < t2), wait = t2 - tc, w = 1 + id %% 3 / 2)
curve <- function(fit) with(summary(fit), data.frame(time, estimate = 1 - surv, se = std.err,
  lower = 1 - upper, upper = 1 - lower, at_risk = n.risk, events = n.event))
km <- survfit(Surv(wait, d3) ~ 1, chronic, conf.type = "log-log")
answers$cdf <- curve(km)
answers$cdf_weighted <- curve(survfit(Surv(wait, d3) ~ 1, chronic, weights = w, robust = TRUE, id = id))
answers$cdf_clustered <- curve(survfit(Surv(wait, d3) ~ 1, chronic, cluster = id %% 17))
answers$hazard <- with(km, data.frame(time, estimate = cumhaz, se = std.chaz)[n.event > 0, ])
q <- quantile(km, c(0.1, 0.25, 0.4, 0.5))
answers$quantiles <- data.frame(estimate = q$quantile, lower = q$lower, upper = q$upper)
answers$mean <- unname(summary(km, rmean = 1000)$table[c("rmean", "se(rmean)")])
answers$log_rank <- c(survdiff(Surv(wait, d3) ~ group, chronic)$chisq,
                      survdiff(Surv(wait, d3) ~ group + strata(z3), chronic)$chisq)
model <- aareg(Surv(wait, d3) ~ tc + z1 + factor(group), chronic, nmin = 1, dfbeta = TRUE)
last <- !duplicated(model$times, fromLast = TRUE)
answers$additive <- list(
  time = model$times[last],
  estimate = t(apply(model$coefficient, 2, cumsum)[last, ]),
  se = t(sqrt(apply(model$coefficient^2, 2, cumsum))[last, ]),
  robust_se = sqrt(apply(apply(model$dfbeta, 1:2, cumsum)^2, c(3, 1), sum)),
  z = unname(model$test.statistic / sqrt(diag(model$test.var))))

# sir.cont as stays. The states are numbered 0 no ventilation, 1 ventilation, 2 end of stay.
sir <- sir.cont[order(sir.cont$id, sir.cont$time), ]
sir$start <- ave(sir$time, sir$id, FUN = function(t) c(0, head(t, -1)))
sir$event <- factor(sir$to, c("cens", "0", "1", "2"))
sir$istate <- factor(sir$from, 0:2)
sir$w <- 1 + sir$id %% 3 / 2
times <- c(1, 2, 5, 10, 20, 40, 80)
occupation <- function(fit, at = times) {
  s <- summary(fit, times = at)
  list(time = at, estimate = t(s$pstate), se = t(s$std.err), at_risk = t(s$n.risk), events = t(s$n.event))
}
# Version 3.5 leaves the initial distribution out of the error unless influence = TRUE, and ignores
# cluster= in multistate fits. So the errors for clusters are summed here, from its own influence.
fit <- function(data, ...) survfit(Surv(start, time, event) ~ 1, data, id = id, istate = istate, influence = TRUE, ...)
clustered <- function(fit, cluster) {
  at <- 1 + findInterval(times, fit$time)
  errors <- apply(fit$influence.pstate[, at, ], c(3, 2), function(u) sqrt(sum(rowsum(u, cluster)^2)))
  modifyList(occupation(fit), list(se = errors))
}
plain <- survfit(Surv(start, time, event) ~ 1, sir, id = id, istate = istate, influence = TRUE)
answers$occupation <- occupation(plain)
answers$occupation_weighted <- occupation(fit(sir, weights = sir$w))
answers$occupation_clustered <- clustered(plain, unique(sir$id) %% 40)
late <- transform(sir, start = pmax(start, id %% 4 * 1.25))
answers$occupation_late <- occupation(fit(late[late$start < late$time, ]))
answers$nelson_aalen <- list(time = times, moves = colnames(plain$cumhaz),
                             estimate = t(summary(plain, times = times)$cumhaz))

# The restricted mean's error is the area under each subject's influence.
answers$length_of_stay <- list(estimate = unname(summary(plain, rmean = 30)$table[, "rmean"]))
widths <- diff(pmin(c(0, plain$time, Inf), 30))
answers$length_of_stay$se <- sqrt(colSums(apply(plain$influence.pstate, c(1, 3), function(u) sum(u * widths))^2))

moves <- matrix(FALSE, 3, 3); moves[1, 2:3] <- moves[2, c(1, 3)] <- TRUE
markov <- etm(sir.cont, c("0", "1", "2"), moves, "cens", s = 3)
at <- findInterval(times[-(1:2)], markov$time)
cells <- paste("1", 0:2)
answers$greenwood <- list(time = times[-(1:2)], estimate = markov$est["1", , at],
                          se = t(sapply(cells, function(k) sqrt(markov$cov[k, k, at]))))

# Competing waits with repeat visits: leaving ventilation.
ventilated <- transform(subset(sir, from == 1), wait = time - start, exit = droplevels(event))
ventilated$visit <- seq_len(nrow(ventilated))
answers$incidence <- clustered(survfit(Surv(wait, exit) ~ 1, ventilated, id = visit, influence = TRUE), ventilated$id)

# myeloid: the first of complete response, transplant, relapse and death, with pseudo-values.
first <- with(myeloid, cbind(crtime, txtime, rltime, ifelse(death == 1, futime, NA)))
myeloid$time <- pmin(apply(first, 1, function(t) min(t, Inf, na.rm = TRUE)), myeloid$futime)
myeloid$event <- factor(apply(first, 1, function(t) c(which.min(t), 0)[1]), 0:4)
competing <- survfit(Surv(time, event) ~ 1, myeloid)
answers$myeloid <- occupation(competing, c(30, 60, 200, 700))
answers$pseudo <- list(occupation = pseudo(competing, times = 60)[1:60, 2],
                       length_of_stay = pseudo(competing, times = 365, type = "sojourn")[1:60, 2])

answers$bandwidth <- list(age = KernSmooth::dpik(sir.cont$age), futime = KernSmooth::dpik(myeloid$futime),
                          tied = KernSmooth::dpik(bmt$z1), skewed = KernSmooth::dpik(bmt$z7))
jsonlite::write_json(answers, "tests/reference/answers.json", digits = 13, dataframe = "columns",
                     na = "null", pretty = TRUE, auto_unbox = TRUE)
