# flexmix's and lme4's fits to subgroup_data.csv (simulated), for test_subgroup_references.py.
# Run from this folder. A spline without interior knots is a cubic, so both programs fit one model.
suppressMessages({library(flexmix); library(lme4); library(MASS)})
d <- read.csv("subgroup_data.csv")
cubic <- ~ z + I(z^2) + I(z^3)
control <- list(tolerance = 1e-12, iter.max = 5000, minprior = 0)
rows <- NULL
keep <- function(model, ...) {
  values <- c(...)
  rows <<- rbind(rows, data.frame(model, name = names(values), value = signif(values, 10)))
}
mixture <- function(model, formula, driver, ...) {
  fit <- flexmix(formula, d, cluster = d$group, model = driver, control = control, ...)
  keep(model, llf = as.numeric(logLik(fit)), posterior = unname(posterior(fit)[1:20, 2]))
  fit
}
fit <- mixture("unequal", update(cubic, y ~ .), FLXMRglm(), concomitant = FLXPmultinom(~ age))
keep("unequal", sd = unname(parameters(fit)["sigma", ]))
keep("unequal", odds = unname(parameters(fit, which = "concomitant")[, 2]))
common <- function(family, ...) FLXMRglmfix(fixed = ~ x, family = family, ...)
fit <- mixture("poisson", update(cubic, count ~ .), FLXMRglm(family = "poisson", offset = log(d$trials)))
fit <- mixture("binomial", update(cubic, cbind(wins, trials - wins) ~ .), common("binomial"),
               concomitant = FLXPmultinom(~ age))
errors <- flexmix::refit(fit)
keep("binomial", x = unname(parameters(fit)["coef.x", 1]))
keep("binomial", x_se = errors@components[[1]][[1]]["x", "Std. Error"])
keep("binomial", odds = unname(errors@concomitant[[1]][, "Estimate"]))
keep("binomial", odds_se = unname(errors@concomitant[[1]][, "Std. Error"]))
fit <- glm.nb(update(cubic, count ~ . + x + offset(log(trials))), d)
keep("negative_binomial", llf = as.numeric(logLik(fit)), x = unname(coef(fit)["x"]), alpha = 1 / fit$theta)
fit <- glmer(update(cubic, event ~ . + x + (1 | id)), d, binomial, nAGQ = 25)
keep("subjects", llf = as.numeric(logLik(fit)), x = unname(fixef(fit)["x"]),
     x_se = sqrt(vcov(fit)["x", "x"]), variance = as.numeric(VarCorr(fit)$id))
write.csv(rows, "subgroup_fits.csv", row.names = FALSE, quote = FALSE)
