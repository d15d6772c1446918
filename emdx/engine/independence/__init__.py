"""An independence Metropolis-Hastings sampler for few unknowns. It needs no gradient, and so compiles nothing."""
