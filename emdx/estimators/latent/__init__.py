"""An imperfect reference, or none: latent-state models by EM."""
