"""Arguments in, a fit out: one folder for each `fit_*` function."""
