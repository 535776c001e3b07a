# Other packages give no test of what rests on one subject, and a wide one of what rests on two.

set.seed(1)
lone <- data.frame(id = rep(1:30, each = 5), t = 1:5, x = rnorm(150), e = runif(150))
lone <- within(lone, {
  y <- x + rnorm(30)[id] + rnorm(150) + 3 * (id == 1)
  g <- factor(ifelse(id == 1, "solo", ifelse(id <= 3, "two", c("a", "b")[id %% 2 + 1])))
  two <- as.numeric(id %in% 2:3)
})
solo <- suppressWarnings(klic_fit(y ~ x + g + offset(e), lone, id, t))

test_that("emmeans has no standard error for one subject's level, and keeps the others", {
  skip_if_not_installed("emmeans")
  means <- emmeans::emmeans(solo, "g")
  new <- data.frame(x = mean(lone$x), e = mean(lone$e), g = levels(lone$g))
  expected <- predict(solo, new, interval = "confidence")
  found <- as.matrix(summary(means)[c("emmean", "lower.CL", "upper.CL")])
  expect_equal(found, expected, ignore_attr = TRUE)
  against_a <- summary(emmeans::contrast(means, "trt.vs.ctrl"), adjust = "none")
  expect_equal(against_a$p.value, solo$table$p_value[3:5])
  expect_gt(emmeans::joint_tests(solo)$p.value[2], 0.999)
  regridded <- summary(emmeans::regrid(means))
  expect_equal(regridded$upper.CL, replace(expected[, 3], 3, Inf), ignore_attr = TRUE)
})

test_that("car's default tests allow for few subjects, and its F is klic's", {
  skip_if_not_installed("car")
  for (test in list(NULL, "Chisq")) {
    found <- suppressWarnings(car::Anova(solo, test.statistic = test))
    expect_identical(is.na(found[[ncol(found)]]), c(FALSE, TRUE))
  }
  pair <- klic_fit(y ~ x + two, lone, id, t)
  expect_equal(car::Anova(pair)$`Pr(>F)`, pair$table$p_value[-1])
  expect_equal(car::linearHypothesis(pair, "two")$`Pr(>F)`[2], pair$table$p_value[3])
  even <- klic_fit(y ~ factor(t), lone, id, t)
  expect_equal(car::Anova(even, test.statistic = "F")$`Pr(>F)`, anova(even)$`Pr(>F)`)
})

test_that("tables count the subjects that were fitted", {
  leaving <- lone[lone$t <= 2 + lone$id %% 4, ]
  fit <- suppressWarnings(klic_fit(y ~ x, leaving, id, t, dropout = ~y, subset = id <= 20))
  expect_equal(n_units(fit), 20)
})
