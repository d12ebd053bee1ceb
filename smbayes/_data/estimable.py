"""What a new row must have in common with the sample for absorbed effects to predict it.

Its prediction is identified if it is orthogonal to the null space of the design with dummies. That
space has a vector for each omitted column, and the null space of the dummies alone.
"""

from dataclasses import replace

import numpy as np

from smbayes._data.absorbed import Absorbed, AbsorbedFactor, Projector
from smbayes._data.coding import Alias, Coding, Term
from smbayes._data.design import Design
from smbayes._typing import Floats

UNLINKED = 1e-5  # the most that a linked row's `links` add up to
_PROBES = 2  # each misses an unlinked row with a chance of about UNLINKED


def with_links(absorbed: Absorbed, project: Projector, rank: int) -> list[AbsorbedFactor]:
    """Return the factors with random null vectors of the dummies, unless all levels are linked."""
    factors, dummies = absorbed.factors, absorbed.dummies
    exact = len(factors) < 3 or project.equations.rank is not None
    if exact and rank == dummies.size - len(factors) + 1:
        return factors
    links = np.random.default_rng(0).standard_normal((_PROBES, dummies.size))
    for vector in links:
        for _ in range(3):  # weak links leave an error, which another pass takes out
            if abs(left := dummies.spread(vector)).max() > 1e-3 * UNLINKED:
                vector -= project(left)[1]
    pairs = zip(factors, dummies.spans, strict=True)
    return [replace(factor, links=links[:, span].copy()) for factor, span in pairs]


def with_omitted(
    design: Design, absorbed: Absorbed, project: Projector, stays: list[int], net: Floats
) -> Coding:
    """Return the coding of the columns that stay, with an alias for each of the others.

    `net` has those that stay, less ``absorbed.slopes`` on the dummies.
    """
    coding, dummies = design.coding, absorbed.dummies
    places, terms, aliases = {at: new for new, at in enumerate(stays)}, list[Term](), []

    def alias(column: int, values: Floats) -> Alias:
        (left, effects), slopes = project(values), np.zeros(len(stays))
        if left.any():
            sizes = np.linalg.norm(net, axis=0)
            shares = np.linalg.lstsq(net / sizes, left, rcond=None)[0]
            slopes = np.where(abs(shares) > 1e-10 * abs(shares).max(), shares / sizes, 0)
        gap = abs(values - dummies.spread(effects) - net @ slopes).max()
        tolerance = float(max(4 * gap, 1e-6 * values.std(), 1e-10 * abs(values).max()))
        effects = effects - slopes @ absorbed.slopes
        return Alias(len(terms), column, slopes, None, effects, tolerance)

    for number, term in ((number, t) for number, t in enumerate(coding.terms) if t.codes):
        earlier = {own.column: own for own in coding.aliases if own.term == number}
        for column, at in enumerate(term.positions):
            if own := earlier.get(column):
                aliases.append(alias(column, design.matrix @ own.slopes + (own.constant or 0.0)))
            elif at is not None and at not in places:
                aliases.append(alias(column, design.matrix[:, at]))
        terms.append(replace(term, positions=[places.get(at) for at in term.positions]))  # type: ignore[arg-type]
    return replace(coding, names=[coding.names[at] for at in stays], terms=terms, aliases=aliases)
