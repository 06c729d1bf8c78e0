# TMB's median time to build, fit and sdreport the models that speed.py's `fit` benchmark times.
source(file.path(Sys.getenv("SCRIPT_DIR"), "common.R"))
kept <- match(c("TpAJ_LB", "TpJul_LA", "EPAJ_LB", "Pred1_JA", "EPJA_JA"), cand$name)
seconds <- sapply(setdiff(seq_len(nrow(cand)), kept), function(extra) {
  system.time(suppressWarnings(
    sdreport(fit(c(0, 2, 1), c(kept, extra), dll = "lifecycle_state")$obj)
  ), gcFirst = FALSE)[["elapsed"]]
})
cat("seconds", median(seconds), "\n")
