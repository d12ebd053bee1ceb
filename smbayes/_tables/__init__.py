"""Estimates with their uncertainty, as tables and plots. Nothing here knows of a model."""
