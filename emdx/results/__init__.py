"""`Fit`, and the tables and pictures that it gives."""
