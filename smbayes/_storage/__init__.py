"""Saving and loading results. docs/saving.md describes the format."""
