# Writes terms_fits.csv: what mgcv and lme4 make of the real data in tests/real_terms.py.
# Run in this folder, with semivary's Python first on the path: Rscript terms.R
library(mgcv)
library(lme4)
load_data <- function(name) {
  code <- sprintf("import real_terms; print(real_terms.%s().to_csv(index=False))", name)
  read.csv(pipe(sprintf('cd .. && python -c "%s"', code)), stringsAsFactors = TRUE)
}
found <- list()
keep <- function(name, values) {
  found[[name]] <<- data.frame(name = name, value = signif(as.numeric(values), 7))
}

# Periodic curves.
sea <- load_data("sea")
fit <- gam(temperature ~ s(month, bs = "cc", k = 13) + s(month, by = trend, bs = "cc", k = 13),
           data = sea, knots = list(month = 0:12), method = "REML")
at <- predict(fit, data.frame(month = seq(0.5, 12, 0.5), trend = 0), se.fit = TRUE)
keep("sea curve", at$fit)
keep("sea se", at$se.fit)
keep("sea scale", fit$sig2)

air <- load_data("air")
fit <- gam(co2 ~ s(as.numeric(as.Date(date)), k = 20) + s(day, bs = "cc", k = 21),
           data = air, knots = list(day = c(0, 365)), method = "REML")
keep("air season", predict(fit, data.frame(date = "1980-01-01", day = seq(0, 360, 15)), "terms")[, 2])

# Nested and crossed effects.
mixed <- function(name, fit) {
  keep(paste(name, "params"), fixef(fit))
  keep(paste(name, "bse"), sqrt(diag(as.matrix(vcov(fit)))))
  keep(paste(name, "scale"), sigma(fit)^2)
  for (term in names(VarCorr(fit))) {
    keep(paste(name, term, "cov"), VarCorr(fit)[[term]])
    keep(paste(name, term, "effects"), head(ranef(fit)[[term]][, 1], 10))
  }
}
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
firms <- load_data("firms")
mixed("crossed", lmer(invest ~ value + capital + (1 | firm) + (1 | year), firms, control = exact))
mixed("slopes", lmer(invest ~ value + capital + (capital | firm) + (1 | year), firms, control = exact))
mixed("spells", lmer(invest ~ value + capital + (1 | firm) + (1 | spell), firms, control = exact))
mixed("nested", lmer(medv ~ rm + lstat + (1 | rad) + (1 | district), load_data("tracts"), control = exact))
mixed("binary", glmer(use ~ age + urban + (1 | district) + (1 | area), load_data("women"), binomial))

# A curve for each cluster.
births <- load_data("births")
fit <- gam(fertility ~ s(year, k = 10) + s(year, country, bs = "fs", k = 10),
           data = births, method = "REML")
keep("births fitted", fitted(fit)[seq(1, nrow(births), 7)])
years <- data.frame(year = seq(1960, 2010, 5), country = births$country[1])
at <- predict(fit, years, exclude = "s(year,country)", se.fit = TRUE)
keep("births curve", at$fit)
keep("births se", at$se.fit)

write.csv(do.call(rbind, found), "terms_fits.csv", row.names = FALSE, quote = FALSE)
