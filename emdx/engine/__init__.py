"""Optimisers and their standard errors, for any model with missing data."""
