"""Two-stage least squares, for a system of linear equations."""

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data import graph
from smbayes._data.dataset import Dataset
from smbayes._data.instruments import Strength, columns_on, exogenous, span, untainted
from smbayes._data.weak_instruments import WEAK_F
from smbayes._errors import Note, listing
from smbayes._estimation.fit import LEAST_SQUARES, Steps
from smbayes._estimation.twostep.regressions import Regressions
from smbayes._estimation.twostep.stack import Estimator, Solution, Stack, cross
from smbayes._posterior.parameters import Parameters
from smbayes._typing import Floats


def upstream(data: Dataset, j: int) -> list[int]:
    """Return the equations whose outcomes reach equation j, directly or through others."""
    sources = {k: equation.sources for k, equation in enumerate(data.equations)}
    return sorted(set(graph.ancestors(sources, j)) - {j})


def omitted(data: Dataset, j: int, k: int) -> list[str]:
    """Name the exogenous columns of equation j that those of its first stage k do not span."""
    equation, every = data.equations[j], list(range(len(data.equations)))
    basis = span(np.hstack(exogenous(data, k, every, equation.member)))
    places = untainted(data, j, every)
    columns = equation.design.matrix[:, places]
    left = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    outside = left > 1e-7 * np.linalg.norm(columns, axis=0)
    return [equation.design.names[at] for at, out in zip(places, outside, strict=True) if out]


class LeastSquares(Estimator):
    """Each equation by itself, on its own rows.

    The instruments of one that has endogenous regressors are its own exogenous columns, and those
    of every equation upstream.
    """

    def __init__(self, data: Dataset, parameters: Parameters) -> None:
        super().__init__(data, parameters)
        self.steps, self._every = Steps(LEAST_SQUARES, []), list(range(len(data.equations)))
        self._instruments = {j: self._basis(j) for j in self._every if data.equations[j].sources}
        self._regressions = Regressions(self, self._every, self._instruments)

    def _basis(self, j: int) -> Floats:
        data, rows = self.data, self.data.equations[j].member
        columns = exogenous(data, j, self._every, rows)
        for k in upstream(data, j):
            columns += exogenous(data, k, self._every, rows)
            source, coding = data.equations[k], data.equations[k].design.coding
            modelled = {name for i in source.sources for name in data.equations[i].modelled}
            moved = any(modelled & {*offset.columns} for offset in coding.offsets)
            if source.design.offset is not None and not moved:
                columns.append(columns_on(source, rows, source.design.offset[:, None]))
        return span(np.hstack(columns))

    def solve(self, weights: Floats) -> Solution:
        """Take both stages."""
        point = self._regressions.solve(weights)
        return Solution(point, np.zeros((0, len(point))))

    def report(self, points: Floats) -> Floats:
        """Return the parameters. The sigmas and rhos are those of the structural residuals."""
        reported, parameters = self._blank(points), self.parameters
        sigmas, corr = self._regressions.spreads(points)
        for j, own in self._regressions.spans.items():
            self._put_coefficients(reported, j, points[:, own])
            reported[:, parameters.sigma_position[j]] = parameters.scales[j] * sigmas[:, j]
        for j, k in parameters.structure.pairs:
            reported[:, self._rho(j, k)] = corr[:, j, k]
        return reported

    def stack(self, point: Floats) -> Stack:
        """Return the equations."""
        return self._regressions.stack(point)

    def notes(self, point: Floats) -> list[Note]:
        """Say where the first stages that are shown are not those that the estimates rest on."""
        data, notes = self.data, []
        for j in self._instruments:
            equation, own = data.equations[j], self._term_notes(j)
            for k in (k for k in equation.sources if not data.equations[k].sources):
                first = data.equations[k]
                if names := omitted(data, j, k):
                    text = (
                        f"the first stage of '{first.label}' is shown as written, without "
                        f"{listing(names)}. Two-stage least squares has every exogenous regressor "
                        "among the instruments."
                    )
                    own.append(Note(text))
                if first.count() > equation.count():
                    text = (
                        f"both stages use its own {equation.count():,} observations, while the "
                        f"equation of '{first.label}' is shown on all of its {first.count():,}."
                    )
                    own.append(Note(text))
            notes += [note.about(equation.label) for note in own]
        return notes

    def _term_notes(self, j: int) -> list[Note]:
        """Judge the instruments of several columns that are made from one endogenous variable."""
        equation, basis = self.data.equations[j], self._instruments[j]
        matrix, weights = equation.design.matrix, equation.weights.multiplier
        controls = untainted(self.data, j, self._every)
        places = [at for at in range(matrix.shape[1]) if at not in controls]
        if len(places) <= len(equation.sources):
            return []
        columns, root = matrix[:, places] / matrix[:, places].std(axis=0), np.sqrt(weights)[:, None]
        before, after = (
            columns - part @ linalg.lstsq(root * part, root * columns)[0] if part.size else columns
            for part in (matrix[:, controls], basis)
        )
        explained, left = (
            cross(before - after, weights, before - after),
            cross(after, weights, after),
        )
        counts = basis.shape[1] - len(controls), equation.count() - basis.shape[1]
        figures = Strength(explained, left, *counts, np.zeros(0), None).conditional_f
        names = [equation.design.names[at] for at in places]
        text = (
            f"each of {listing(names)} is projected on the instruments. Given the others, their "
            f"first-stage Fs (not robust) are {', '.join(f'{f:.2f}' for f in figures)}"
        )
        if figures.min() < WEAK_F:
            text += f". Below {WEAK_F} the instruments are weak, and the errors mislead."
            return [Note(text, SpecificationWarning)]
        return [Note(text + ".")]
