# Writes what mgcv and quantreg make of the Boston data to families_fits.csv.
# Run in this folder: Rscript families.R
library(mgcv)
library(quantreg)
d <- read.csv("../../semivary/datasets/data/boston.csv")
d$share <- d$lstat / 100
every <- seq(1, nrow(d), by = 10)
found <- list()
keep <- function(name, value) found[[name]] <<- unname(value)

models <- list(
  t = list("medv", "lstat", function() scat(min.df = 1.01)),
  beta = list("share", "age", betar),
  tweedie = list("zn", "dis", tw)
)
for (name in names(models)) {
  y <- models[[name]][[1]]; u <- models[[name]][[2]]; family <- models[[name]][[3]]
  plain <- gam(reformulate(c("rm", u, "ptratio"), y), family(), d, method = "REML")
  curved <- gam(reformulate(c(sprintf("s(%s) + s(%s, by = rm)", u, u), "ptratio"), y), family(), d,
                method = "REML")
  keep(paste0(name, "_params"), coef(plain))
  keep(paste0(name, "_bse"), sqrt(diag(vcov(plain))))
  keep(paste0(name, "_shape"), c(plain$family$getTheta(TRUE), plain$scale))
  keep(paste0(name, "_curved"), fitted(curved)[every])
  keep(paste0(name, "_curved_shape"), curved$family$getTheta(TRUE))
}
for (p in c(1.1, 1.5, 1.9))
  keep(paste0("density_", p), ldTweedie(c(0, 0.01, 1, 7, 300), c(1, 1, 2, 5, 280), p = p, phi = 0.4)[, 1])
for (q in c(0.1, 0.5, 0.9)) {
  plain <- rq(medv ~ rm + lstat + ptratio, q, d)
  keep(paste0("rq_", q), coef(plain))
  keep(paste0("rq_bse_", q), coef(summary(plain, se = "nid"))[, 2])
  keep(paste0("rq_llf_", q), logLik(plain))
  keep(paste0("rq_curved_", q), fitted(rq(medv ~ splines::ns(lstat, 5), q, d))[every])
}
write.csv(data.frame(name = rep(names(found), lengths(found)), value = signif(unlist(found), 8)),
          "families_fits.csv", row.names = FALSE)
