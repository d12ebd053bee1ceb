"""Two-step estimators: Heckman's, control functions, and two-stage least squares.

Each solves a stack of estimating equations, one step after another, so one sandwich gives errors
that allow for the first step. The *point* holds the solution, in the working units of `Parameters`.
The *reported* parameters are the system's own, followed by the coefficients of any added columns.
"""
