# Writes lags.json: dlnm's effects of ozone by lag, and their sum, on five B-splines.
# Run it from the repository's root: Rscript tests/reference/lags.R
library(dlnm)
data <- chicagoNMMAPS[1:1500, ]
basis <- crossbasis(data$o3, lag=14, argvar=list(fun="lin"), arglag=list(fun="bs", df=5))
effects <- function(family) {
  found <- crosspred(basis, glm(death ~ basis + temp, family, data), at=1)
  lapply(found[c("matfit", "matse", "allfit", "allse")], as.vector)
}
result <- list(gaussian=effects(gaussian), poisson=effects(poisson))
writeLines(jsonlite::toJSON(result, digits=12), "tests/reference/lags.json")
