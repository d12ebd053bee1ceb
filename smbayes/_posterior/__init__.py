"""The posterior of a system: its parameters, their prior, and the data laid out for kernels."""
