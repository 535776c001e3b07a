# Textbook panels from R's packages: klic's default beside geeglm, each with its usual model.

library(klic)

dataset <- function(package, name) {
  place <- new.env()
  utils::data(list = name, package = package, envir = place)
  as.data.frame(place[[name]])
}

# One row for each of a wide table's `columns`.
stack_waves <- function(wide, columns, times) {
  rows <- rep(seq_len(nrow(wide)), length(columns))
  cbind(
    wide[rows, setdiff(names(wide), columns)],
    person = rows, wave = rep(times, each = nrow(wide)),
    y = unlist(wide[columns], use.names = FALSE)
  )
}

panel <- function(source, id, time, formula, family = gaussian(), prepare = identity) {
  parts <- strsplit(source, "::")[[1]]
  data <- prepare(dataset(parts[1], parts[2]))
  list(name = parts[2], data = data, id = id, time = time, formula = formula, family = family)
}

panels <- list(
  panel("geepack::ohio", "id", "age", resp ~ age * smoke, binomial()),
  panel(
    "geepack::respiratory", "person", "visit", outcome ~ center + treat + sex + age + baseline,
    binomial(), function(d) cbind(d, person = paste(d$center, d$id))
  ),
  panel(
    "geepack::dietox", "Pig", "Time", Weight ~ Cu * (Time + I(Time^2) + I(Time^3)),
    poisson("identity")
  ),
  panel(
    "geepack::seizure", "person", "wave", y ~ I(wave > 0) * trt + offset(log(2 + 6 * (wave == 0))),
    poisson(), function(d) stack_waves(d, c("base", paste0("y", 1:4)), 0:4)
  ),
  panel("geepack::koch", "id", "day", I(y > 1) ~ trt + factor(day), binomial()),
  panel("geepack::sitka89", "tree", "time", size ~ time + treat),
  panel(
    "geepack::muscatine", "id", "occasion", numobese ~ gender + I(age - 12) + I((age - 12)^2),
    binomial()
  ),
  panel("MASS::epil", "subject", "period", y ~ lbase * trt + lage + V4, poisson()),
  panel("MASS::bacteria", "ID", "week", I(y == "y") ~ trt + I(week > 2), binomial()),
  panel(
    "HSAUR3::toenail", "patientID", "visit", I(outcome != "none or mild") ~ treatment * time,
    binomial()
  ),
  panel(
    "HSAUR3::BtheB", "person", "wave", y ~ bdi.pre + treatment + length + drug,
    prepare = function(d) stack_waves(d, paste0("bdi.", c(2, 3, 5, 8), "m"), c(2, 3, 5, 8))
  ),
  panel(
    "HSAUR3::schizophrenia2", "subject", "month", I(disorder == "present") ~ month * onset,
    binomial()
  ),
  panel("lme4::sleepstudy", "Subject", "Days", Reaction ~ Days),
  panel("lme4::cbpp", "herd", "period", cbind(incidence, size - incidence) ~ period, binomial()),
  panel("nlme::Orthodont", "Subject", "age", distance ~ age * Sex),
  panel("nlme::Milk", "Cow", "Time", protein ~ Diet + Time),
  panel("datasets::ChickWeight", "Chick", "Time", weight ~ Time * Diet),
  list(
    name = "pbcseq", data = survival::pbcseq, id = "id", time = "day",
    formula = log(bili) ~ trt + age + sex + I(day / 365.25), family = gaussian()
  ),
  panel(
    "survival::cgd", "id", "enum", status ~ treat + inherit + age + offset(log(tstop - tstart)),
    poisson()
  ),
  panel("plm::Males", "nr", "year", wage ~ school + exper + I(exper^2) + union + married + ethn),
  panel(
    "plm::Wages", "person", "wave", lwage ~ exp + I(exp^2) + wks + ed + union + sex + black,
    prepare = function(d) cbind(d, expand.grid(wave = 1:7, person = 1:595))
  ),
  panel(
    "plm::Crime", "county", "year",
    lcrmrte ~ lprbarr + lprbconv + lprbpris + lavgsen + lpolpc + factor(year)
  ),
  panel("plm::Produc", "state", "year", log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp),
  panel("plm::Grunfeld", "firm", "year", inv ~ value + capital),
  panel("plm::LaborSupply", "id", "year", lnhr ~ lnwg + kids + age + disab),
  panel(
    "AER::Fatalities", "state", "year",
    I(1e4 * fatal / pop) ~ beertax + drinkage + unemp + log(income) + year
  )
)

compare <- function(p) {
  data <- droplevels(stats::na.omit(p$data[unique(c(p$id, p$time, all.vars(p$formula)))]))
  data$unit <- as.integer(factor(data[[p$id]]))
  data <- data[order(data$unit, data[[p$time]]), ]
  gee <- function(corstr) {
    given <- list(p$formula, p$family, data, id = data$unit, corstr = corstr)
    suppressWarnings(do.call(geepack::geeglm, given))
  }
  run <- function(f, ...) {
    suppressWarnings(f(p$formula, p$data, p$id, p$time, family = p$family, ...))
  }
  fit <- run(klic_fit)
  chosen <- run(klic_select, progress = FALSE)
  theirs <- gee("independence")
  error <- sqrt(diag(vcov(theirs)))
  term <- attr(model.matrix(p$formula, data), "assign")
  p_values <- vapply(seq_along(chosen$terms), function(i) {
    b <- coef(theirs)[term == i]
    wald <- b %*% solve(vcov(theirs)[term == i, term == i], b)
    stats::pchisq(wald, length(b), lower.tail = FALSE)
  }, 0)
  # geeglm's exchangeable fit to cgd never returns.
  rival <- if (p$name == "cgd") NA else sqrt(diag(vcov(gee("exchangeable"))))
  kept <- unlist(chosen$terms[1, ])
  data.frame(
    name = p$name, n = fit$n_subjects, gap = max(abs(coef(fit) - coef(theirs)) / error),
    independence = stats::median(fit$table$std_error / error),
    exchangeable = stats::median(fit$table$std_error / rival),
    lost = toString(names(kept)[!kept & p_values < 0.01]), terms = length(kept), kept = sum(kept),
    warnings = length(c(fit$warnings, chosen$warnings))
  )
}

found <- do.call(rbind, lapply(panels, compare))
cat(
  "| Panel | N | SE over independence GEE's | over exchangeable GEE's | Terms kept |",
  "Dropped with GEE p < 0.01 | Warnings |\n| --- | --- | --- | --- | --- | --- | --- |\n"
)
with(found, cat(sep = "", sprintf(
  "| %s | %d | %.2f | %.2f | %d of %d | %s | %d |\n",
  name, n, independence, exchangeable, kept, terms, lost, warnings
)))
cat(sprintf(
  "\n%d panels answered. The largest gap to independence GEE is %.0e standard errors.\n",
  nrow(found), max(found$gap)
))
