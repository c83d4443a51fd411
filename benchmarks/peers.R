# R's side of peers.py: Rscript peers.R <task> <input.csv> <output.csv>
# Only the fit is timed. The output is the peak memory in GB, the seconds, then the answers.
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[2])
states <- c("ICU", "dead", "home", "rehab", "ward")
times <- c(365, 1825)

survfit_task <- function(errors) {
  data$event <- factor(data$event, c("censored", states))
  data$from_state <- factor(data$from_state, states)
  took <- system.time(fit <- survfit(Surv(start, stop, event) ~ 1, data, id = id, istate = from_state, se.fit = errors))
  at <- findInterval(times, fit$time)
  columns <- match(states, fit$states)
  c(took[["elapsed"]], fit$pstate[at, columns], if (errors) fit$std.err[at, columns])
}

etm_task <- function() {
  moves <- table(factor(data$from_state, states), factor(data$event, states)) > 0
  stays <- with(data, data.frame(id, from = from_state, to = event, entry = start, exit = stop))
  took <- system.time(fit <- etm::etm(stays, states, unclass(moves), "censored", s = 0))
  at <- findInterval(times, fit$time)
  errors <- sapply(paste("home", states), function(cell) sqrt(fit$cov[cell, cell, at]))
  c(took[["elapsed"]], t(fit$est["home", , at]), errors)
}

aalen_task <- function() {
  suppressMessages(library(timereg))
  took <- system.time(fit <- aalen(Surv(wait, left) ~ x0 + x1 + x2 + x3 + x4, data, robust = 0, n.sim = 0))
  c(took[["elapsed"]], fit$cum[findInterval(1, fit$cum[, 1]), -1])
}

result <- switch(arguments[1], robust = survfit_task(TRUE), plain = survfit_task(FALSE),
                 etm = etm_task(), aalen = aalen_task())
peak <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value = TRUE) else NA
write(format(c(as.numeric(gsub("\\D", "", peak)) * 1024 / 1e9, result), digits = 17), arguments[3])
