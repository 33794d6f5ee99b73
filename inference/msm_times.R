# The CPU time that R's msm takes for the Markov fits of benchmark.py and multistate.py,
# standard errors included.
#
#     Rscript inference/msm_times.R FOLDER    (it holds cav.csv, bos.csv and fev-*.csv)

# At its default tolerance msm stops short of the maxima, so each is tightened.

library(msm)
public <- function(name) read.csv(file.path(commandArgs(trailingOnly = TRUE)[1], name))

report <- function(name, call) {
  seconds <- sum(system.time(fit <- call)[c("user.self", "sys.self")])
  cat(sprintf("%s: %.1f s, log-likelihood %.4f\n", name, seconds, -fit$minus2loglik / 2))
}

grades <- rbind(c(0, 0.25, 0, 0.25), c(0.17, 0, 0.17, 0.17), c(0, 0.25, 0, 0.25), 0)
cav <- function(...) msm(
  state ~ years, PTNUM, data = public("cav.csv"), qmatrix = grades, deathexact = 4,
  control = list(fnscale = 4000, reltol = 1e-10, maxit = 1000), ...
)
report("cav", cav())
report("cav-tied", cav(qconstraint = c(1, 2, 3, 1, 4, 5, 6)))

stages <- rbind(c(0, 1, 0, 0, 1), c(0, 0, 1, 0, 1), c(0, 0, 0, 1, 1), c(0, 0, 0, 0, 1), 0) / 50
report("bos", msm(
  state ~ time, ptnum, data = public("bos.csv"), qmatrix = stages, deathexact = 5,
  control = list(fnscale = 2500, reltol = 1e-10, maxit = 1000)
))

# A death is one more row, which only a fourth state can give. The start is that of our fit.
died <- subset(public("fev-episodes.csv"), outcome == "died")
fev <- rbind(
  public("fev-observations.csv"),
  data.frame(episode = died$episode, time = died$end_time, fev = 999)
)
rates <- rbind(c(0, 8e-4, 2e-4, 0), c(3e-4, 0, 12e-4, 0), c(0, 0, 0, 2e-3), 0)
readings <- list(hmmNorm(105, 13), hmmNorm(75, 11), hmmNorm(42, 13), hmmIdent(999))
report("fev", msm(
  fev ~ time, episode, data = fev[order(fev$episode, fev$time), ], qmatrix = rates,
  hmodel = readings, initprobs = c(0.8, 0.15, 0.05, 0), deathexact = 4,
  control = list(fnscale = 50000, reltol = 1e-12, maxit = 1000)
))
