"""Finite mixtures of regressions."""
