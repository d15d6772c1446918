"""Tables in long form, with a row for each result."""
