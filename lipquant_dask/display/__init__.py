"""Results and progress as words, plots and a page."""
