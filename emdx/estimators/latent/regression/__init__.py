"""Latent class models with formulas."""
