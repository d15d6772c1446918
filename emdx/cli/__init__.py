"""The `emdx` command."""
