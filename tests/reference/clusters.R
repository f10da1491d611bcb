# Writes clusters_fits.csv: mgcv's constants, their errors, and the variances, on two real data sets.
# Run in this folder, with semivary's Python first on the path: Rscript clusters.R HSB82.csv
# That file is Hsb82, from the R package mlmRev.
library(mgcv)
summarise <- function(name, fit, constants, scale) {
  variance <- fit$sig2 / fit$sp[length(fit$sp)] * tail(fit$smooth, 1)[[1]]$S.scale
  errors <- sqrt(diag(vcov(fit)))[constants]
  data.frame(name = name, value = signif(c(coef(fit)[constants], errors, scale, variance), 5))
}

code <- "import semivary; print(semivary.datasets.load('bangladesh').to_csv(index=False))"
women <- read.csv(pipe(sprintf('python -c "%s"', code)), stringsAsFactors = TRUE)
women <- transform(women, district = factor(district), town = as.numeric(factor(urban)) - 1)
use <- gam(use ~ s(age) + s(age, by = town) + factor(livch) + s(district, bs = "re"),
           data = women, family = binomial, method = "REML")

pupils <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
pupils <- transform(pupils, school = factor(school), minority = as.numeric(minrty) - 1)
maths <- gam(mAch ~ s(ses) + s(ses, by = minority) + sector + s(school, bs = "re"),
             data = pupils, method = "REML")

found <- rbind(summarise("bangladesh", use, 2:4, NULL), summarise("hsb82", maths, 2, maths$sig2))
write.csv(found, "clusters_fits.csv", row.names = FALSE)
