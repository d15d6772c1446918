"""How subjects came into the study, which decides the variance, the bootstrap, and whether a likelihood holds."""
