"""Each kind of fit in words: its title, method, assumptions and notes."""
