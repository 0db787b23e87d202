# Rewrites each expected.json from its "args", with coxph on rows split at every event time.
# Usage, from this folder: Rscript make_expected.R */
suppressMessages({library(survival); library(splines); library(jsonlite)})

answers <- function(folder) {
  args <- fromJSON(file.path(folder, "expected.json"))$args
  option <- function(name, default = NULL) {
    at <- match(paste0("--", name), args)
    if (is.na(at)) default else strsplit(args[at + 1], ",")[[1]]
  }
  raw <- read.csv(file.path(folder, "data.csv"), check.names = FALSE)
  column <- function(name, default) if (is.null(option(name))) rep(default, nrow(raw)) else raw[[option(name)]]
  rows <- data.frame(
    row = seq_len(nrow(raw)), entry = column("entry", -1), time = column("time"),
    event = as.numeric(column("event") == option("event-value", "1")), id = column("id", 0),
    center = as.character(column("center", "")), weight = column("weights", 1), off = column("offset", 0))

  X <- NULL; source <- NULL; factors <- NULL
  for (name in option("covariates")) {
    x <- raw[[name]]
    if (is.character(x) || name %in% option("categorical")) {
      levels <- sort(unique(x), method = "radix")[-1]
      x <- outer(x, levels, "==") + 0
      colnames(x) <- paste0(name, "=", levels)
      factors <- c(factors, name)
    } else x <- matrix(x, dimnames = list(NULL, name))
    X <- cbind(X, x); source <- c(source, rep(name, ncol(x)))
  }
  K <- as.numeric(option("basis")); degree <- as.numeric(option("degree", "3"))
  event_times <- rows$time[rows$event == 1]; ends <- range(event_times)
  knots <- unique(quantile(event_times, seq_len(K - degree - 1) / (K - degree), names = FALSE))
  basis <- function(t) bs(pmin(pmax(t, ends[1]), ends[2]), knots = knots, degree = degree, Boundary.knots = ends, intercept = TRUE)
  varies <- !source %in% option("constant")
  term <- rep(seq_len(ncol(X)), ifelse(varies, K, 1))
  design <- function(x, t) do.call(cbind, lapply(seq_len(ncol(X)), function(p) if (varies[p]) x[, p] * basis(t) else x[, p]))

  cuts <- sort(unique(event_times))
  long <- survSplit(Surv(entry, time, event) ~ ., rows, cut = cuts, zero = -2)
  long$D <- design(X[long$row, , drop = FALSE], long$time)
  ties <- option("ties"); control <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100)
  fit <- coxph(Surv(entry, time, event) ~ D + strata(center) + offset(off), long,
               weights = weight, ties = ties, control = control, robust = FALSE, model = TRUE, x = TRUE)
  theta <- coef(fit)
  failing <- long[long$event == 1, ]
  weights <- failing$weight[order(fit$strata[long$event == 1], failing$time)]
  covariances <- list(information = fit$var, V = solve(crossprod(residuals(fit, "schoenfeld", weighted = FALSE) * sqrt(weights))))
  if (!is.null(option("id"))) covariances$robust <- crossprod(residuals(fit, "dfbeta", collapse = long$id, weighted = TRUE))
  shown <- if (is.null(covariances$robust)) fit$var else covariances$robust

  times <- as.numeric(option("times"))
  curves <- do.call(rbind, lapply(seq_len(ncol(X)), function(p) {
    B <- if (varies[p]) basis(times) else matrix(1, length(times))
    at <- term == p
    data.frame(term = colnames(X)[p], time = times, estimate = drop(B %*% theta[at]), se = sqrt(rowSums((B %*% shown[at, at]) * B)))
  }))
  groups <- c(setNames(as.list(seq_len(ncol(X))), colnames(X)), sapply(factors, function(f) which(source == f), simplify = FALSE))
  wald <- function(name, members, test) do.call(rbind, lapply(names(covariances), function(kind) {
    C <- do.call(rbind, lapply(members, function(p) {
      own <- diag(length(term))[term == p, , drop = FALSE]
      if (test == "constant") diff(own) else own
    }))
    data.frame(term = name, test = test, variance = kind, df = nrow(C),
               statistic = drop(t(C %*% theta) %*% solve(C %*% covariances[[kind]] %*% t(C), C %*% theta)))
  }))
  tests <- do.call(rbind, lapply(names(groups), function(name)
    rbind(wald(name, groups[[name]], "zero"), if (varies[groups[[name]][1]]) wald(name, groups[[name]], "constant"))))

  # survfit follows one patient through the split rows. Its standard error assumes that the design
  # stays fixed along the way, so the delta method is applied here to the pieces that it uses.
  # Later rows are dropped: huge risks in a wild tail would ruin survfit's running sums.
  cuts <- cuts[cuts <= max(times)]
  loglik <- fit$loglik[2]
  long <- long[long$time <= max(times) | long$entry < max(cuts), ]
  fit <- coxph(Surv(entry, time, event) ~ D + strata(center) + offset(off), long, weights = weight,
               ties = ties, init = theta, iter.max = 0, robust = FALSE, model = TRUE)
  risk <- exp(drop(long$D %*% theta) + long$off)
  pieces <- lapply(split(seq_len(nrow(long)), long$center), function(at) {
    type <- 2 + (ties == "efron")
    survival:::agsurv(fit$y[at, ], long$D[at, , drop = FALSE], long$weight[at], risk[at], type, type)
  })
  hazard <- function(x, off, center) {
    path <- data.frame(entry = c(-1, head(cuts, -1)), time = cuts, event = 0, center = center, off = off, who = 1)
    path$D <- design(x[rep(1, length(cuts)), , drop = FALSE], cuts)
    curve <- survfit(fit, newdata = path, id = who, se.fit = FALSE, stype = 2, ctype = 1 + (ties == "efron"))
    at <- findInterval(times, curve$time - 1) + 1  # Its clock starts at the first entry, -1.
    piece <- pieces[[match(center, names(pieces))]]
    D <- design(x[rep(1, length(piece$time)), , drop = FALSE], piece$time)
    relative <- exp(drop(D %*% theta) + off)
    slopes <- relative * (piece$hazard * D - diff(rbind(0, piece$xbar)))
    se <- sapply(times, function(t) {
      q <- colSums(slopes[piece$time <= t, , drop = FALSE])
      sqrt(sum((relative^2 * piece$varhaz)[piece$time <= t]) + drop(q %*% shown %*% q))
    })
    data.frame(center = center, time = times, cumulative_hazard = c(0, curve$cumhaz)[at], se = se)
  }
  baseline <- do.call(rbind, lapply(sort(unique(rows$center)), function(center) hazard(0 * X, 0, center)[1:3]))
  patients <- round(seq(1, nrow(raw), length.out = 4))
  predictions <- do.call(rbind, lapply(patients, function(i) cbind(row = i, hazard(X[i, , drop = FALSE], rows$off[i], rows$center[i]))))
  plain <- coxph(Surv(entry, time, event) ~ X + strata(center) + offset(off), rows, weights = weight, ties = ties, control = control)

  list(args = args, survival = unbox(format(packageVersion("survival"))), n_rows = unbox(nrow(rows)),
       n_events = unbox(sum(rows$event)), interior_knots = knots, loglik = unbox(loglik),
       cox = unname(coef(plain)), curves = curves, tests = tests,
       global_tests = wald("all", which(varies), "constant"), baseline = baseline, predictions = predictions)
}

for (folder in commandArgs(TRUE)) {
  text <- toJSON(lapply(answers(folder), function(x) { if (is.data.frame(x) && !inherits(x, "scalar")) rownames(x) <- NULL; x }), digits = I(12))
  writeLines(gsub("},{", "},\n{", text, fixed = TRUE), file.path(folder, "expected.json"))
}
