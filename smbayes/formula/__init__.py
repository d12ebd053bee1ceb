"""The formula grammar. The formula constructors are in `smbayes.formula.api`."""
