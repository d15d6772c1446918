"""The tables and pictures that go into a summary or a report."""
