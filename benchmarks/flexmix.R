# Usage: Rscript flexmix.R folder formula. Prints the CPU seconds and the best log likelihood.
suppressMessages(library(flexmix))
args <- commandArgs(TRUE)
data <- read.csv(file.path(args[1], "data.csv"))
starts <- read.csv(file.path(args[1], "starts.csv"))
climb <- function(start) {
  control <- list(tolerance = 1e-9, iter.max = 5000, minprior = 0)
  flexmix(as.formula(args[2]), data, cluster = start, control = control)@logLik
}
seconds <- system.time(heights <- sapply(starts, climb))
cat(seconds[["user.self"]] + seconds[["sys.self"]], format(max(heights), digits = 10))
