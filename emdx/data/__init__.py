"""Read tables, code their labels and refuse bad input."""
