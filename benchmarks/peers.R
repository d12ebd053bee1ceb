# Usage: Rscript peers.R function folder draws seed
# Reads y1.csv, x1.csv, ... (each equation's outcome and design); writes draws.txt and seconds.txt.
args <- commandArgs(trailingOnly = TRUE)
read <- function(name) unname(as.matrix(read.csv(file.path(args[2], paste0(name, ".csv")))))
y <- read("y1")[, 1]
x <- read("x1")
draws <- as.integer(args[3])
burn <- min(500, draws %/% 10)
seed <- as.integer(args[4])
suppressMessages(library(MCMCpack))
library(bayesm)

if (args[1] == "rivGibbs") {
  second <- read("x2")
  endogenous <- apply(second, 2, function(column) all(column == y))
  iv <- list(y = read("y2")[, 1], x = y, z = x, w = second[, !endogenous])
}
tune <- 2.38 / sqrt(ncol(x))  # the best scale for a random walk
run <- list(R = burn + draws, nprint = 0)
samplers <- list(
  MCMCprobit = function() MCMCprobit(y ~ 0 + x, burnin = burn, mcmc = draws, seed = seed),
  MCMClogit = function() MCMClogit(y ~ 0 + x, burnin = burn, mcmc = draws, seed = seed, tune = tune),
  MCMCpoisson = function() MCMCpoisson(y ~ 0 + x, burnin = burn, mcmc = draws, seed = seed, tune = tune),
  MCMCtobit = function() MCMCtobit(y ~ 0 + x, burnin = burn, mcmc = draws, seed = seed),
  rbprobitGibbs = function() rbprobitGibbs(list(y = y, X = x), Mcmc = run)$betadraw[-(1:burn), ],
  mnp = function() {
    # After the intercept, x holds each alt() term for every alternative, the base first.
    count <- max(y) + 1
    terms <- (ncol(x) - 1) / count
    chosen <- factor(y)
    own <- lapply(1:count, function(k) x[, 1 + k + count * (0:(terms - 1)), drop = FALSE])
    pairs <- paste0("`", levels(chosen), "` = own[[", 1:count, "]]", collapse = ", ")
    call <- paste0(
      "MNP::mnp(chosen ~ 1, choiceX = list(", pairs, "), cXnames = paste0('x', 1:terms), ",
      "base = '0', n.draws = burn + draws, burnin = burn, trace = FALSE, data = environment())"
    )
    found <- eval(parse(text = call))$param
    found[, apply(found, 2, sd) > 1e-10]
  },
  rivGibbs = function() {
    found <- rivGibbs(iv, Mcmc = run)
    with(found, cbind(deltadraw, betadraw, gammadraw, Sigmadraw))[-(1:burn), ]
  }
)

set.seed(seed)
time <- system.time(found <- samplers[[args[1]]]())
write.table(found, file.path(args[2], "draws.txt"), row.names = FALSE, col.names = FALSE)
cat(time[["user.self"]] + time[["sys.self"]], file = file.path(args[2], "seconds.txt"))
