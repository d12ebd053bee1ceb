"""What a fitted system implies: predictions, simulations and effects."""
