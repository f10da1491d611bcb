# Writes quadrature_fits.csv: glmer's fits with 20 nodes. Run in this folder: Rscript quadrature.R
library(lme4)
data(ohio, package = "geepack")
data(epil, package = "MASS")
summarise <- function(case, formula, data, family) {
  seconds <- system.time(fit <- glmer(formula, data, family, nAGQ = 20))[["user.self"]]
  message(case, ": ", seconds, " s")
  terms <- names(fixef(fit))
  data.frame(case, name = c(terms, paste("se", terms), "sd"),
             value = signif(c(fixef(fit), sqrt(diag(vcov(fit))), getME(fit, "theta")), 6))
}
write.csv(rbind(
  summarise("ohio", resp ~ age * smoke + (1 | id), ohio, binomial),
  summarise("ohio probit", resp ~ age * smoke + (1 | id), ohio, binomial("probit")),
  summarise("cbpp", cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial),
  summarise("epil", y ~ lbase + lage + V4 + (1 | subject), epil, poisson)
), "quadrature_fits.csv", row.names = FALSE)
