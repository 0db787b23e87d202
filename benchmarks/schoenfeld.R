# Prints, for each replicate in a CSV file, four p-values: cox.zph for x1 and x2, then the same from
# the approximate scaled-residual formula of Grambsch and Therneau (1994).
library(survival)
data <- read.csv(commandArgs(TRUE)[1])
for (rows in split(data, data$replicate)) {
  fit <- coxph(Surv(time, event) ~ x1 + x2, rows)
  zph <- cox.zph(fit)
  g <- zph$x - mean(zph$x)
  scaled <- residuals(fit, "schoenfeld") %*% fit$var * length(g)
  approximate <- drop(g %*% scaled)^2 / (diag(fit$var) * length(g) * sum(g^2))
  cat(zph$table[1:2, "p"], pchisq(approximate, 1, lower.tail = FALSE), "\n")
}
