"""The terms of `het()`, which multiply an error's standard deviation by ``exp(z'g)``."""

from dataclasses import dataclass, replace

import numpy as np

from smbayes._data.basis import Basis, Collinear, orthonormalise
from smbayes._data.design import Design, DesignBuilder
from smbayes._data.table import Table
from smbayes._data.weights import Weights
from smbayes._errors import InputError
from smbayes._outcomes.kind import OutcomeKind
from smbayes._typing import Ints


@dataclass(frozen=True)
class Het:
    """The columns z, named as in ``het(age)``, and a basis for them net of their means."""

    design: Design
    basis: Basis


def read_het(
    builder: DesignBuilder, kind: OutcomeKind, table: Table, rows: Ints, weights: Weights
) -> Het:
    """Evaluate the terms on an equation's rows. They are coded as if beside a constant."""
    if kind.has_alternatives or (kind.link and not kind.truncated):
        raise InputError(
            f"het() scales a normal error, so it is not for a {kind.noun} equation. Remove it, or "
            + ("use negbin() or cov_type='HC1'." if kind.is_count else "use a kind of probit.")
        )
    design = builder.build(table, rows, weights, ordered=True)
    names = [f"het({name})" for name in design.names]
    terms = [replace(term, label=f"het({term.label})") for term in design.coding.terms]
    if not names or (flat := np.ptp(design.matrix, axis=0) == 0).any():
        name = design.names[int(flat.argmax())] if names else next(iter(builder.factors))
        raise InputError(
            f"het() cannot hold a constant, and '{name}' is one on these rows. The equation has "
            "its own scale, so remove the term."
        )
    try:
        basis = orthonormalise(design.matrix, names, weights, centred=True)
    except Collinear as error:
        raise InputError(str(error).replace("the cutpoints", "a constant")) from None
    return Het(replace(design, coding=replace(design.coding, names=names, terms=terms)), basis)
