"""The version of emdx, which reports name. The build reads it from here."""

__version__ = "0.2.0"
