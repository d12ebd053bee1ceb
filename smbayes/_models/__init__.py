"""The System class, and the constructors that write formulas for it."""
