"""Data for examples and teaching. `CREDITS.md`, beside the files, gives their sources."""

from smbayes.datasets._files import load_card, load_catholic, load_mroz, load_wagepan
from smbayes.datasets._five_equations import simulate_five_equations

__all__ = ["load_card", "load_catholic", "load_mroz", "load_wagepan", "simulate_five_equations"]
