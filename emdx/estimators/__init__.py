"""Arguments in, a fit out: a folder or a module for each `fit_*` function."""
