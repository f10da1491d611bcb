# Writes noise_data.csv, which is simulated, and what nlme and mgcv make of it to noise_fits.csv.
# Run in this folder: Rscript noise.R
library(nlme)
library(mgcv)
set.seed(1)
n <- 360
d <- data.frame(t = 1:n, id = rep(1:30, each = 12), x = rnorm(n), z = rnorm(n))
e <- as.numeric(arima.sim(list(ar = 0.6), n, sd = 0.5))
curved <- sin(2 * pi * d$t / n) + (1 + d$t / n) * d$x
d$plain <- d$x + e
d$grouped <- d$plain + rnorm(30)[d$id]
d$uneven <- d$x + exp(0.5 * d$z) * rnorm(n)
d$serial <- curved + e
d$spread <- curved + 0.5 * exp(0.4 * d$z + cos(pi * d$t / n) / 2) * rnorm(n)
d <- round(d[sort(sample(n, 300)), ], 3)
write.csv(d, "noise_data.csv", row.names = FALSE)

rho <- function(fit) coef(fit$modelStruct$corStruct, unconstrained = FALSE)
constants <- function(fit) c(summary(fit)$tTable[, 1:2])
every <- seq(1, 300, by = 15)
a <- gls(plain ~ x + z, d, correlation = corAR1(form = ~t))
b <- lme(grouped ~ x + z, d, ~ 1 | id, correlation = corAR1(form = ~ t | id))
v <- gls(uneven ~ x + z, d, weights = varExp(form = ~z))
g <- gamm(serial ~ s(t, k = 20) + s(t, by = x, k = 20), data = d,
          correlation = corAR1(form = ~t), method = "REML")
l <- gam(list(spread ~ s(t, k = 20) + s(t, by = x, k = 20), ~ s(t) + z), data = d, family = gaulss())
found <- list(
  gls = constants(a), gls_rho = rho(a), lme = constants(b), lme_rho = rho(b),
  varexp = constants(v), gamm = fitted(g$gam)[every], gamm_rho = rho(g$lme),
  gaulss = fitted(l)[every, 1], gaulss_sd = 1 / fitted(l)[every, 2]
)
write.csv(data.frame(name = rep(names(found), lengths(found)), value = signif(unlist(found), 7)),
          "noise_fits.csv", row.names = FALSE)
