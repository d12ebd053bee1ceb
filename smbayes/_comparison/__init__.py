"""Several fits side by side, their probabilities, and their average."""
