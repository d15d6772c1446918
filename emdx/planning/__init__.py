"""Studies not yet run: simulation, power, sample size, and whom to verify."""
