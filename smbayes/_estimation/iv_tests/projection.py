"""An outcome and its endogenous regressors, projected on the controls and the instruments."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._data.basis import triangular_root
from smbayes._data.clusters import Clustering
from smbayes._data.dataset import Dataset
from smbayes._data.dependence import Serial
from smbayes._data.instruments import exogenous, proxy, span, untainted
from smbayes._data.survey import Linearised
from smbayes._errors import Note, Unavailable, counted, issue
from smbayes._tables.classical import ClassicalTest
from smbayes._typing import Floats

NEGLIGIBLE = 1e-7  # of a vector of length 1


class Projection:
    """The linear algebra that the tests share. Every equation but the last is a first stage.

    A variable is a short vector of coordinates, whose inner products are the weighted ones over the
    rows. `on_rows` gives its values again. All of these are net of the controls.

    Attributes
    ----------
    y, x : ndarray
        The outcome less any offset, and a column for each endogenous column of its design.
    z : ndarray
        Orthonormal instruments.
    names : list of str
        Those of `x`.
    controls : int
        The rank of the controls, with any absorbed effects.
    clustering : Clustering or None
        The fit's covariance, or None for the classical one.
    """

    def __init__(self, data: Dataset, clustering: Clustering | None) -> None:
        _check(data)
        self.data, self.clustering = data, clustering
        last, firsts = data.equations[-1], list(range(len(data.equations) - 1))
        design, rows = last.design, last.member
        own = np.delete(np.arange(len(design.names)), untainted(data, len(firsts), firsts))
        self.names = [design.names[at] for at in own]
        controls = exogenous(data, len(firsts), firsts, rows)
        moving = [part for k in firsts for part in exogenous(data, k, firsts, rows)]
        y = proxy(last) - (0 if design.offset is None else design.offset)
        self._parts = [*controls, *moving, design.matrix[:, own], y[:, None]]
        root = triangular_root(self._parts, data.weights)
        sizes = np.maximum(np.linalg.norm(root, axis=0), 1e-300)
        self._inverse = linalg.pinv(root / sizes, rtol=1e-10) / sizes[:, None]
        small = span(root[:, : sum(part.shape[1] for part in controls)])
        large, self.controls = span(root[:, : -len(own) - 1]), small.shape[1] + last.rank
        self.z = directions(net(large, small))
        self.x, self.y = net(root[:, -len(own) - 1 : -1], small), net(root[:, -1], small)

    @property
    def is_linear(self) -> bool:
        """Whether the outcome is."""
        return self.data.equations[-1].outcome.kind.always_exact

    @property
    def unit_x(self) -> Floats:
        """The regressors, each of length 1."""
        return np.asarray(self.x / np.linalg.norm(self.x, axis=0))

    @property
    def nobs(self) -> int:
        """The observations less any absorbed effects, which divides the squared residuals."""
        return self.data.nobs - self.data.equations[-1].rank

    @property
    def spare(self) -> int:
        """The observations less the controls and the instruments."""
        return self.data.nobs - self.controls - self.z.shape[1]

    def require_linear(self, test: str) -> None:
        """Raise unless the outcome is linear."""
        if not self.is_linear:
            last = self.data.equations[-1]
            raise Unavailable(
                f"{test} rests on the residuals of a linear outcome, which a "
                f"{last.outcome.kind.name}() one does not have. Here only exogeneity_test() with "
                f"its default method is valid. For the others, fit linear({last.modelled[0]})."
            )

    def on_rows(self, vectors: Floats) -> Floats:
        """Return the (rows, k) values of k variables."""
        ends = np.cumsum([part.shape[1] for part in self._parts])[:-1]
        shares = np.split(self._inverse @ vectors.reshape(len(vectors), -1), ends)
        return np.asarray(sum(part @ own for part, own in zip(self._parts, shares, strict=True)))

    def covariance(self, left: Floats, right: Floats, size: int | None) -> Floats:
        """Return the robust covariance of ``(left.T @ right).ravel()``.

        It has the fit's small-sample factor for `size` estimates, or none without a `size`.
        """
        clustering = self.clustering or Clustering([], False)
        clustering = clustering if size else replace(clustering, corrected=False)
        scores = self.on_rows(left)[:, :, None] * self.on_rows(right)[:, None]
        data, last = self.data, self.data.equations[-1]
        size = size and size - last.rank + last.charged(clustering.ways)
        return clustering.covariance(
            scores.reshape(len(scores), -1), data.weights, data.nobs, size or 0
        )

    @property
    def robustness(self) -> str:
        """What a robust test allows for, to follow its name."""
        if isinstance(self.clustering, Linearised):
            return f" (design-based, for {self.clustering.words})"
        if isinstance(self.clustering, Serial):
            return " (HAC)"
        grouped = self.clustering and self.clustering.ways
        return f" ({self.clustering.words})" if self.clustering and grouped else " (robust)"

    def check_rank(self, cov: Floats) -> None:
        """Raise unless a robust covariance supports a joint test, and warn if it barely does."""
        count, df = len(cov), self.clustering.df if self.clustering else None
        values = np.linalg.eigvalsh(cov)
        if (df and count > df) or not values[0] > 1e-10 * abs(values[-1]):
            raise Unavailable(
                f"The covariance{self.robustness} is not positive definite in the test's "
                f"{counted(count, 'restriction')}. Use fewer instruments, leave out those that one "
                "cluster or row determines, or cluster in one way and at a finer level."
            )
        if df and count > max((df + 1) / 3, 4) and not isinstance(self.clustering, Linearised):
            text = (
                f"A test of {count} restrictions from {df + 1} clusters is far from its nominal "
                "size. Use fewer instruments."
            )
            issue([Note(text, ValueWarning)])

    def wald(self, estimates: Floats, cov: Floats) -> float:
        """Return the quadratic form of some estimates in their robust covariance."""
        self.check_rank(cov)
        return float(estimates @ np.linalg.solve(cov, estimates))

    def referred(
        self, name: str, null: str, wald: float, count: int, df: int | None = None
    ) -> ClassicalTest:
        """Return a chi-squared test, or with `df` an F. A survey's is Korn and Graubard's F."""
        if isinstance(self.clustering, Linearised):
            left = self.clustering.df - count + 1
            return ClassicalTest(name, null, wald * left / self.clustering.df / count, count, left)
        return ClassicalTest(name, null, wald / count if df else wald, count, df)


def net(vectors: Floats, basis: Floats) -> Floats:
    """Return what an orthonormal basis leaves of some vectors."""
    return np.asarray(vectors - basis @ (basis.T @ vectors))


def directions(vectors: Floats) -> Floats:
    """Return an orthonormal basis for what is left of vectors that had a length of 1."""
    left, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    return np.asarray(left[:, sizes > NEGLIGIBLE])


def _check(data: Dataset) -> None:
    """Raise unless the regressors are all observed, and the instruments are excluded."""
    last = data.equations[-1]
    rho = "For exogeneity, test the fit's rho with wald_test."
    if last.direct:
        raise Unavailable(
            "These tests take the instruments to be excluded, which direct= denies. Fit without it."
        )
    if data.absorbs and not data.projected:
        raise Unavailable(f"With absorb(), these tests need every equation to be linear. {rho}")
    if last.endogenous_terms:
        raise Unavailable(f"These tests need observed regressors, and not latent ones. {rho}")
    if data.missing_regressors:
        raise Unavailable(
            f"These tests need observed regressors, so fit without missing='impute'. {rho}"
        )
    if any(each.selectors or not each.member.all() for each in data.equations):
        raise Unavailable(f"These tests need rows that no endogenous variable selects. {rho}")
