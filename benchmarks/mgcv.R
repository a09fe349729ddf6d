# mgcv's side of surface_speed.py, field_speed.py and cross_validation.py.
# Usage: Rscript mgcv.R TASK FOLDER PREY...
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
hauls <- read.csv(file.path(arguments[2], "hauls.csv"))
hauls$fyear <- factor(hauls$year)
hauls$fquarter <- factor(hauls$quarter)
# Cubic P-splines of the same sizes as ours.
terms <- ~ te(x, y, k = 12, bs = "ps") + te(x, y, year, k = 4, bs = "ps") +
  s(log(depth), k = 8, bs = "ps") + fyear + fquarter

delta_gamma <- function(data, like = NULL, ...) suppressWarnings(list(
  presence = bam(update(terms, present ~ .), binomial, data, discrete = TRUE, sp = like$presence$sp, ...),
  positive = bam(update(terms, catch ~ .), Gamma(link = "log"), data[data$present > 0, ],
                 discrete = TRUE, sp = like$positive$sp, ...)
))

resampled <- function(data) {
  data[unlist(lapply(split(seq_len(nrow(data)), data[c("year", "quarter")]), sample, replace = TRUE)), ]
}

set.seed(1)
for (prey in arguments[-(1:2)]) {
  data <- transform(hauls, catch = hauls[[prey]], present = as.numeric(hauls[[prey]] > 0))
  data <- data[!is.na(data$catch), ]
  if (arguments[1] == "speed") {
    first <- system.time(fit <- delta_gamma(data))[["elapsed"]]
    refits <- replicate(3, system.time(delta_gamma(resampled(data), fit))[["elapsed"]])
    cat(prey, first, median(refits), "\n")
  } else if (arguments[1] == "periods") {
    # A lasting smooth and one for each year. Both favour bam: it has fewer
    # coefficients than we do, and stops after ten steps although its gamma stage needs many more.
    terms <- ~ fyear + s(log(depth), k = 8, bs = "ps") + te(x, y, k = 14, bs = "ps") +
      te(x, y, by = fyear, k = 10, bs = "ps")
    fixed <- list(sp = rep(10, 3 + 2 * nlevels(data$fyear)))
    like <- list(presence = fixed, positive = fixed)
    cat(prey, system.time(delta_gamma(resampled(data), like, control = list(maxit = 10)))[["elapsed"]], "\n")
  } else {
    data$presence <- data$amount <- NA
    for (fold in unique(data$fold)) {
      held <- data$fold == fold
      fit <- delta_gamma(data[!held, ])
      data$presence[held] <- predict(fit$presence, data[held, ], type = "response", discrete = FALSE)
      data$amount[held] <- predict(fit$positive, data[held, ], type = "response", discrete = FALSE)
    }
    write.csv(data[c("presence", "amount")], file.path(arguments[2], paste0(prey, ".csv")), row.names = FALSE)
  }
}
