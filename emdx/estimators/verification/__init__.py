"""A gold standard, applied to some: the closed form, and its adjustment for covariates."""
