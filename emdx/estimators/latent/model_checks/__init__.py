"""How well a fitted latent class model reproduces its data."""
