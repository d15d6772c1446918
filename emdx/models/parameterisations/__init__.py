"""Each part of a latent model in the terms in which its priors are stated."""
