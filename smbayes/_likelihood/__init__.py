"""The observed-data likelihood of a system, for many parameter vectors at once."""
