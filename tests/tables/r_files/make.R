# Writes the files in this folder, all of made-up data: Rscript make.R
# It needs the packages bit64, data.table and haven. The files here are from R 4.5.3.

library(haven)

set.seed(1)
n <- 40
trial <- data.frame(
  age = round(runif(n, 30, 80), 1),
  visits = rpois(n, 3),
  arm = factor(sample(c("placebo", "low", "high"), n, TRUE), levels = c("placebo", "unused", "low", "high")),
  smoker = runif(n) < 0.4,
  town = sample(c("Ulm", "Bonn", "Kiel"), n, TRUE),
  day = as.Date("2020-01-01") + sample(400, n)
)
trial$y <- round(0.1 * trial$age + (trial$arm == "high") + rnorm(n), 2)
for (column in 1:6) trial[column, column] <- NA

model <- lm(y ~ age + visits + arm + smoker + town + day, trial)
writeLines(sprintf("%s,%.17g", names(coef(model)), coef(model)), "trial_coefficients.csv")

saveRDS(trial, "trial.rds")
saveRDS(trial, "trial_bzip2.rds", compress = "bzip2")
saveRDS(trial, "trial_xz.rds", compress = "xz")
saveRDS(trial, "trial_plain.rds", compress = FALSE)
saveRDS(trial, "trial_version2.rds", version = 2)
saveRDS(trial, "trial_ascii.rds", ascii = TRUE, compress = "gzip")
saveRDS(tibble::as_tibble(trial), "trial_tibble.rds")
saveRDS(data.table::as.data.table(trial), "trial_data_table.rds")
save(trial, file = "trial.rda")
save(trial, file = "trial_version2.rda", version = 2, compress = "bzip2")
save(trial, file = "trial_ascii.rda", ascii = TRUE, compress = "gzip")

# A workspace has much besides its data. Calling the function, or forcing the promise, would write a file.
helper <- compiler::cmpfun(function(x) { file.create("code_ran"); x + 1 })
save(helper, model, trial, n, file = "workspace.RData", compress = "xz")
delayedAssign("promised", file.create("code_ran"))
bytes <- as.raw(1:5)
borrowed <- mean
package <- as.environment("package:stats")
logistic <- glm(smoker ~ age, binomial, trial)
suppressWarnings(save(helper, promised, bytes, borrowed, package, logistic, trial, n,
                      file = "workspace_with_glm.RData", eval.promises = FALSE, compress = "xz"))

first <- data.frame(y = c(1, 2, 4), x = c(1, 2, 3))
second <- data.frame(y = c(7, 8, 6), x = c(4, 5, 6))
save(first, n, second, file = "two_frames.rda")
save(n, helper, file = "no_frame.rda")
saveRDS(list(first = first, n = n, second = second), "list_of_frames.rds")
saveRDS(matrix(1:6, 3), "matrix.rds")
saveRDS(lm(y ~ x, first), "model.rds")
saveRDS(first[0, ], "no_rows.rds")

kinds <- data.frame(y = c(1.5, 2, 4, 3), row.names = c("a", "b", "c", "d"))
kinds$real <- c(0.1, NA, NaN, -2)
kinds$whole <- c(7L, NA, -2147483647L, 0L)
kinds$flag <- c(TRUE, NA, FALSE, TRUE)
kinds$text <- c("Köln", NA, iconv("Zürich", "UTF-8", "latin1"), "東京")
kinds$grade <- factor(c("low", NA, "high", "mid"), levels = c("low", "mid", "high"), ordered = TRUE)
kinds$region <- factor(c("NA", NA, "EU", "NA"), levels = c("NA", "EU"))
kinds$with_na_level <- addNA(factor(c("b", NA, "a", "b")))
kinds$date <- as.Date(c("1970-01-11", NA, "1969-12-31", "2024-02-29"))
kinds$integer_date <- data.table::as.IDate(kinds$date)
kinds$moment <- as.POSIXct(c("1970-01-02 07:00:00", NA, "1970-01-01 01:00:00.5", "2024-07-01 02:00:00"), tz = "Europe/Berlin")
kinds$hours <- as.difftime(c(72, NA, -1.5, 0.25), units = "hours")
kinds$days <- as.difftime(c(3, NA, -1, 0.5), units = "days")
kinds$weeks <- as.difftime(c(1L, NA, 2L, 0L), units = "weeks")
kinds$minutes <- as.difftime(c(1, NA, 90, 0.5), units = "mins")
kinds$clock <- hms::hms(c(52200, NA, 0.25, 90000))
kinds$integer_clock <- data.table::as.ITime(c("14:30:00", NA, "00:00:01", "23:59:59"))
kinds$long <- bit64::as.integer64(c("9007199254740993", NA, "-5", "0"))
kinds$sequence <- 3:6
kinds$falling <- 2:-1
kinds$real_sequence <- 3e9:(3e9 + 3)
kinds$sorted <- sort(c(4, 1, 3, 2))
kinds$deferred <- as.character(c(10L, NA, 100000L, 3L))
kinds$deferred_real <- as.character(c(1, NA, 2.5, 1 / 3))
kinds$wrapped <- .Internal(wrap_meta(factor(c("y", "x", "y", "x"), levels = c("y", "x")), 0L, 0L))
kinds$as_is <- I(c(1, 2, 3, 5))
kinds$scaled <- scale(c(1, 1, 1, 5))
kinds$pair <- cbind(low = c(1, 2, 3, 4), high = c(5, 6, 7, 9))
kinds$inner <- data.frame(a = c(9, 8, 7, 5))
saveRDS(kinds, "kinds.rds")

odd <- data.frame(y = c(1, 2, 4), x = c(1, 3, 2))
odd$items <- list(1, 1:2, "a")
odd$complex <- c(1i, 2, 3)
odd$fields <- as.POSIXlt(c("2020-01-01", "2020-01-02", "2020-01-03"), tz = "UTC")
odd$period <- structure(c(1, 2, 3), class = "difftime", units = "fortnights")
odd$endless <- as.Date("2020-01-01") + c(0, Inf, 1)
saveRDS(odd, "odd_columns.rds")

# Text that does not say its encoding, in the version of the format that does not give the system's either.
saveRDS(data.frame(y = c(1, 2, 4), town = c("Ulm", "K\xf6ln", "Ulm")), "unmarked_text.rds", version = 2)

# The same survey as haven writes it for R and for SPSS.
survey <- tibble::tibble(
  y = c(1, 2, 4, 3, 6, 5),
  arm = labelled(c(2, 1, 3, 1, 2, 3), c(high = 2, placebo = 1, "NA" = 3, unused = 4)),
  sex = labelled(c(1L, 2L, 2L, NA, 1L, 2L), c(male = 1L, female = 2L)),
  age = labelled(c(30, 99, 50, 41, NA, 60), c(refused = 99)),
  pay = labelled_spss(c(10, -1, 30, 95, 50, 60), c(unknown = -1), na_values = -1, na_range = c(90, 99)),
  ward = labelled(c("b", "a", "b", "a", "c", "c"), c(north = "a", south = "b"))
)
write_sav(survey, "survey.sav")
survey$tagged <- labelled(c(1, tagged_na("a"), 2, 1, 2, 2), c(yes = 1, no = 2, refused = tagged_na("a")))
saveRDS(survey, "survey.rds")
