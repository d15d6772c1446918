"""Meta-analysis of diagnostic accuracy."""
