# The grey seal model in JAGS, from our exported file. Usage: Rscript jags.R FOLDER
suppressMessages(library(rjags))
folder <- commandArgs(TRUE)[1]
data <- read.jagsdata(file.path(folder, "jags.R"))
data$reference <- which(read.csv(file.path(folder, "prey.csv"))$prey == "sandeel")
# JAGS's Poisson takes whole numbers only. Rounding is the cheapest way round that for JAGS.
model <- "
data {
  counts <- round(eaten)
}
model {
  for (j in 1:n_prey) {
    free[j] ~ dunif(0, 1)
    a[j] <- ifelse(j == reference, 1, free[j])
    m[j] ~ dgamma(80, 50)
    for (r in 1:n_rows) { N[r, j] ~ dgamma(shape[r, j], rate[r, j]) }
  }
  for (i in 1:n_samples) {
    for (j in 1:n_prey) {
      u[i, j] <- a[j] * pow(N[sample_row[i], j], m[j])
      counts[i, j] ~ dpois(total[i] * u[i, j] / appeal[i])
    }
    appeal[i] <- sum(u[i, ])
  }
}"
starts <- lapply(1:2, function(chain) list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = chain))
seconds <- system.time({
  fit <- suppressWarnings(jags.model(textConnection(model), data, starts, n.chains = 2, n.adapt = 2000, quiet = TRUE))
  draws <- coda.samples(fit, c("a", "m"), 40000, progress.bar = "none")
})[["elapsed"]]
write.csv(as.matrix(draws), file.path(folder, "jags-draws.csv"), row.names = FALSE)
cat(seconds)
