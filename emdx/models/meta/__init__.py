"""The likelihoods of a meta-analysis."""
