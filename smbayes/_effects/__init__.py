"""What a fitted system implies: predictions, simulations and effects.

Every prediction is an expectation over the errors, ``h(x, parameters)``, and every effect is a
derivative or a difference of ``h`` averaged over rows. The modules divide that work::

    asking       the queries that a user's arguments mean, with their `events` and `levels`
    query        which expectation is wanted, and which equations it involves
    wording      that query in words
    scenario     the rows x, perhaps with some variables changed, and their `factor_values`
    branches     the states that the earlier equations' outcomes can take
    errors       normal probabilities and partial means, given those states
    expectation  h itself, as a sum over the branches
    averaging    h at every parameter point, averaged over the rows

A `margin_plan` computes its margins in `margin_groups`, whose `gradients` serve the delta method
and spare a posterior most of its rows.

`prediction`, `margins`, `stata_margins`, `treatments` and `counterfactuals` build the public
results from these.

In array shapes, "points" counts parameter vectors: posterior draws, or the estimate and the delta
method's steps about it. "outputs" counts the levels that have a prediction each, and is otherwise
1. "m" counts the errors: one for each equation, but J - 1 for a choice among J alternatives.
"""
