"""The `fit_*` entry points and the `Fit` they return."""
