"""From formulas and covariates to design matrices, through formulaic."""
