"""Results as text, HTML, plots, JSON and spreadsheets."""
