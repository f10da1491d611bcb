# Held-out predictions of mgcv, without and with select=TRUE, for one task of real_data.py.
# `data` has y, u, numeric x0, x1, ... and z0, z1, ..., fold, and perhaps id; `family` is set.
library(mgcv)
values <- min(sapply(unique(data$fold), function(k) length(unique(data$u[data$fold != k]))))
curve <- sprintf("s(u, k=%d", min(10, values))
terms <- c(
  paste0(curve, ")"),
  paste0(curve, ", by=", grep("^x", names(data), value=TRUE), ")"),
  grep("^z", names(data), value=TRUE),
  if ("id" %in% names(data)) "s(id, bs='re')"
)
result <- data.frame(mgcv=data$y * NA, select=NA)
for (k in unique(data$fold)) for (column in names(result)) {
  held <- data$fold == k
  fit <- gam(reformulate(terms, "y"), family, data[!held, ], method="REML",
             select=column == "select")
  result[held, column] <- predict(fit, data[held, ], type="response")
}
