# Usage: Rscript peers.R function folder draws seed
# Reads data.csv (the outcome y and the design), and writes draws.txt and seconds.txt.
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(file.path(args[2], "data.csv"))
draws <- as.integer(args[3])
seed <- as.integer(args[4])
suppressMessages(library(MCMCpack))

samplers <- list(
  MCMCprobit = function() MCMCprobit(y ~ 0 + ., data, burnin = 500, mcmc = draws, seed = seed),
  MCMCtobit = function() MCMCtobit(y ~ 0 + ., data, burnin = 500, mcmc = draws, seed = seed)
)

set.seed(seed)
time <- system.time(found <- samplers[[args[1]]]())
write.table(found, file.path(args[2], "draws.txt"), row.names = FALSE, col.names = FALSE)
cat(time[["user.self"]] + time[["sys.self"]], file = file.path(args[2], "seconds.txt"))
