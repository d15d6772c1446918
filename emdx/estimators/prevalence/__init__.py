"""True prevalence from one imperfect test."""
