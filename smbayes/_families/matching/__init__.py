"""Two-sided matching with an outcome."""
