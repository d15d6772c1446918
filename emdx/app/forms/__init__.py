"""What the pages ask, and how the answers become a call of emdx."""
