"""Likelihoods and closed forms, as pure functions of arrays."""
