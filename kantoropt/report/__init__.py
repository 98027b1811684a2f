"""Terminal summaries, plots and the HTML page."""
