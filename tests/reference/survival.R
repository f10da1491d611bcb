# Write survival_fits.csv: R's fits to the bundled colon trial. Run it from the repository's root.

library(survival)
library(survey)

d <- read.csv("semivary/datasets/data/colon.csv")
d$years <- ceiling(d$days / 365)
d$site <- d$patient %% 40
d$w <- 1 + 3 * d$male * (1 - d$recurred) + d$patient %% 3
d$left <- d$age + d$days_alive / 365

# A row before recurrence and, for those who live on, a row after it.
again <- d$recurred == 1 & d$days < d$days_alive
periods <- rbind(
  transform(d, start = 0, stop = ifelse(again, days, days_alive), died = died * !again, after = 0),
  transform(d, start = days, stop = days_alive, after = 1)[again, ]
)

row <- function(case, term, estimate, se = NA) data.frame(case, term, estimate, se)
cox <- function(case, fit) row(case, names(coef(fit)), coef(fit), sqrt(diag(vcov(fit))))

f <- Surv(days, recurred) ~ male + age + many_nodes
plain <- coxph(f, d)
design <- svydesign(~site, weights = ~w, data = d)
curve <- summary(survfit(plain, data.frame(male = 1, age = 60, many_nodes = 1)), c(365, 1825))
arms <- summary(survfit(Surv(days, recurred) ~ arm, d), rmean = 1825)$table
late <- summary(survfit(Surv(age, left, died) ~ 1, d, start.time = 50), c(55, 60))

write.csv(row.names = FALSE, file = "tests/reference/survival_fits.csv", rbind(
  cox("plain", plain),
  cox("tied", coxph(update(f, Surv(years, recurred) ~ .), d)),
  cox("entry", coxph(Surv(age, left, died) ~ male + many_nodes, d)),
  cox("periods", coxph(Surv(start, stop, died) ~ after + age, periods)),
  cox("strata", coxph(update(f, . ~ . + strata(arm)), d)),
  cox("robust", coxph(f, d, robust = TRUE)),
  cox("clusters", coxph(f, d, cluster = site)),
  cox("survey", svycoxph(f, design)),
  row("survival", curve$time, curve$surv, curve$std.err),
  row("restricted", rownames(arms), arms[, "rmean"], arms[, "se(rmean)"]),
  row("late", late$time, late$surv),
  row("martingale", 1:20, resid(plain)[1:20])
))
