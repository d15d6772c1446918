"""The latent-state model with priors."""
