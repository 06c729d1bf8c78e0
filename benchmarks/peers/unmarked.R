# Fits one simulated table in unmarked, and prints its log-likelihood and estimates.
suppressMessages(library(unmarked))
arguments <- commandArgs(TRUE)
visits <- read.csv(arguments[1])
each <- length(unique(visits$visit))
first <- visits[visits$visit == 0, ]
y <- matrix(visits$y, ncol = each, byrow = TRUE)
by_site <- data.frame(depth = first$depth)
by_visit <- data.frame(wind = visits$wind)
if (!is.null(visits$station)) by_visit$station <- factor(visits$station)

fit <- switch(arguments[2],
  states = occuMS(c("~wind", "~wind", "~1"), c("~depth", "~depth"),
    data = unmarkedFrameOccuMS(y, by_site, by_visit), parameterization = "condbinom"),
  four = occuMS(rep("~1", 6), rep("~1", 3), data = unmarkedFrameOccuMS(y, by_site, by_visit),
    control = list(maxit = 1000, reltol = 1e-12)),
  occupancy = occu(~ wind + (1 | station) ~ depth, unmarkedFrameOccu(y, by_site, by_visit)),
  counts = pcount(~ wind + (1 | station) ~ depth, unmarkedFramePCount(y, by_site, by_visit), K = 60),
  lognormal = pcount(~ wind ~ depth + (1 | unit),
    unmarkedFramePCount(y, cbind(by_site, unit = factor(seq_len(nrow(y)))), by_visit), K = 80))
cat(-fit@negLogLike, coef(fit), if (!grepl("states|four", arguments[2])) sigma(fit)$sigma, "\n")
