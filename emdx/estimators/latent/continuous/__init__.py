"""What a latent class model adds when some of its tests are continuous."""
