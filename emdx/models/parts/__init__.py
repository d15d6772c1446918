"""The factors from which a latent-state model is composed."""
