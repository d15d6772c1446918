"""Measures, intervals and tests, from the joint table of any model."""
