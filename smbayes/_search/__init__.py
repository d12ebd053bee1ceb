"""The search for a density's modes."""
