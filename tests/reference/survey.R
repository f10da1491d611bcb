# Writes survey_fits.csv: svyglm's fits to its own package's data. Run in this folder.
# It also writes those data, which are public records of California's Department of Education and of
# NHANES 2009-10, as the R package survey holds them (Lumley 2004).
library(survey)
options(survey.lonely.psu = "adjust")
data(api)
data(nhanes)
nhanes <- subset(nhanes, SDMVSTRA %in% 83:88)
exact <- list(epsilon = 1e-12)
strat <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat)
clus <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)
plain <- svydesign(~1, weights = ~pw, data = apistrat)
health <- function(rows) svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = rows)
lonely <- health(subset(nhanes, !(SDMVSTRA == 83 & SDMVPSU == 2)))
fits <- list(
  stratified = svyglm(api00 ~ ell + meals, strat),
  clustered = svyglm(api00 ~ ell + meals, clus),
  weights = svyglm(api00 ~ ell + meals, plain),
  counts = svyglm(enroll ~ ell + meals, strat, family = quasipoisson, control = exact),
  `stratified domain` = svyglm(api00 ~ ell, subset(strat, meals > 60)),
  nested = svyglm(HI_CHOL ~ factor(race) + RIAGENDR, health(nhanes), family = quasibinomial, control = exact),
  `nested domain` = svyglm(HI_CHOL ~ RIAGENDR, subset(health(nhanes), race == 3 & agecat == "(39,59]"),
                           family = quasibinomial, control = exact),
  lonely = svyglm(HI_CHOL ~ RIAGENDR, lonely, family = quasibinomial, control = exact)
)
rows <- lapply(names(fits), function(case) with(list(fit = fits[[case]]), data.frame(
  case, estimate = signif(coef(fit), 8), se = signif(SE(fit), 8), dof = degf(fit$survey.design)
)))
write.csv(do.call(rbind, rows), "survey_fits.csv", row.names = FALSE)
write.csv(rbind(cbind(set = "strat", apistrat), cbind(set = "clus", apiclus1))[
  c("set", "stype", "dnum", "pw", "fpc", "api00", "enroll", "ell", "meals")], "survey_api.csv", row.names = FALSE)
write.csv(nhanes, gzfile("survey_health.csv.gz"), row.names = FALSE)
