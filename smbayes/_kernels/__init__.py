"""Compiled code: arrays in, arrays out. Nothing outside this package imports numba.

A function named ``fill_x``, or with an argument `out`, writes into arrays that its caller owns.
These terms are used throughout:

- A *point* is one vector of parameters, and a *height* is a log density.
- *Working* parameters and units are those of the model with orthonormal designs and standardised
  outcomes.
- An *index* is a linear predictor, ``x @ coefficients``.
- A normal with the *precision* Q and the *shift* h has the log density ``h'x - x'Qx / 2`` plus a
  constant, and so the mean ``solve(Q, h)``.
- A *root* of a matrix is an R with ``R R'`` equal to it, usually its lower Cholesky factor.

Take the rows of a large array by their index. In ``for row in array`` numba forgets that a row is
contiguous, and loops over it are then not vectorised.
"""
