"""Samplers, and the control and diagnostics of their runs."""
