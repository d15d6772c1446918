"""Ordinal and continuous scores."""
