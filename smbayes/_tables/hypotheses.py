"""Linear hypotheses, in statsmodels' containers. With draws, the probabilities come from those."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._errors import InputError, Note, counted, issue, listing
from smbayes._posterior.constraints import Verdict
from smbayes._tables.imposed import Imposed
from smbayes._tables.inference import Inference, Sampled, below
from smbayes._tables.table import Block
from smbayes._typing import Floats

_NONE = 1e-8  # of a robust variance, over the usual one
_REFIT = "To test a constraint, fit the model without it."
_UNDETERMINED = (
    "it involves a coefficient that the likelihood does not determine, as under perfect "
    "separation. Leave that one out, or test it on the posterior."
)


def constraints(
    given: Any, names: list[str], subject: str = "The hypothesis"
) -> tuple[Floats, Floats]:
    """Return R and q of ``R @ params = q``, from a string, a matrix or a pair."""
    if isinstance(given, str) or (
        isinstance(given, list) and all(isinstance(g, str) for g in given)
    ):
        # patsy takes the first name that fits, so "educ" would hide "educ2".
        order = sorted(range(len(names)), key=lambda i: -len(names[i]))
        pattern = "|".join(re.escape(names[i]) for i in order)
        text = given if isinstance(given, str) else ", ".join(given)
        given = re.sub(rf"(?<![\w.])({pattern})(?!\w)", lambda m: f"p{names.index(m[0])}_", text)
    try:
        found = patsy.DesignInfo([f"p{i}_" for i in range(len(names))]).linear_constraint(given)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"{subject} cannot be read ({getattr(error, 'message', error)}). Write it as in "
            f"'a = b, c = 0' with {listing(names, 12)}, or as a matrix of {len(names)} columns."
        ) from None
    return found.coefs, found.constants[:, 0]


class _TTest(ContrastResults):
    """Tests of one restriction at a time."""

    def __init__(self, departures: Inference, values: Floats, df: float, use_t: bool) -> None:
        self._departures, self._values = departures, values
        kind = (
            {"t": departures.ratio}
            if use_t
            else {"statistic": departures.ratio, "distribution": "norm"}
        )
        super().__init__(effect=departures.mean + values, sd=departures.sd, df_denom=df, **kind)
        self.pvalue = np.squeeze(departures.tail)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return equal-tailed intervals for the left-hand sides."""
        return self._departures.interval(alpha) + self._values[:, None]

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Block:
        """Return the table of the tests."""
        names = list(map(str, self.c_names if xname is None else xname))
        if len(names) != len(self._values):
            raise InputError(f"xname must have a name for each of {len(self._values)} tests.")
        title = "Test for Constraints" if title is None else title
        return self._departures.block(title, names, alpha, shift=self._values)


class _WaldTest(ContrastResults):
    """A joint test. `at_floor` says that no draw lies further out than the hypothesis."""

    at_floor = False

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> str:
        """Return the test as a line of text."""
        text = str(super().summary(xname, alpha, title))
        if not self.at_floor:
            return text
        return re.sub(r"\b(p|p-value)=[^,]*", rf"\1 < {below(float(self.pvalue))}", text)


class _TermTests(WaldTestResults):
    """A table of joint tests."""

    def __init__(self, tests: list[tuple[str, _WaldTest]]) -> None:
        rows = [(test.statistic, float(test.pvalue), int(test.df_denom)) for _, test in tests]
        columns = ["statistic", "pvalue", "df_constraint"]
        super().__init__(None, "chi2", None, pd.DataFrame(rows, [n for n, _ in tests], columns))
        self._floors = [test.at_floor for _, test in tests]

    def __str__(self) -> str:
        frame = self.summary_frame().copy()
        frame[frame.columns[1]] = [
            f"<{below(p)}" if floor else f"{p:.4g}"
            for p, floor in zip(self.pvalues, self._floors, strict=True)
        ]
        return str(frame.to_string(na_rep="nan"))


@dataclass(frozen=True)
class Tester:
    """Tests on some of a fit's parameters.

    Attributes
    ----------
    df : float
        The denominator degrees of freedom of a t or an F.
    sandwich, clusters, use_t
        As in `Fit`.
    robust : bool
        Whether the covariance is a sandwich. Older files keep none beside it.
    f_factor : float
        What turns the Wald statistic into the usual F of a regression that divides by n.
    design : bool
        Whether `df` is a survey's. An F of q restrictions is then Korn and Graubard's (1990), as
        in Stata: it has ``df - q + 1`` degrees of freedom, and is scaled by that over `df`.
    imposed : Imposed or None
        The fit's constraints. What they settle is not tested.
    """

    inference: Inference
    df: float
    sandwich: Floats | None
    clusters: int | None
    robust: bool
    use_t: bool
    f_factor: float
    design: bool = False
    imposed: Imposed | None = None

    def t_test(self, matrix: Floats, values: Floats) -> ContrastResults:
        """Test each restriction by itself."""
        shift = -values
        if settled := self.imposed and self.imposed.settled(matrix, values):
            text = f"The model's constraints settle {listing(settled.values())}"
            issue([Note(f"{text}, so that test is NaN. {_REFIT}", ValueWarning)])
            own, matrix = list(settled), matrix.copy()
            shift[own] += matrix[own] @ self.inference.mean
            matrix[own] = 0
        departures = self.inference.linear(matrix, shift)
        departures.tail[list(settled or ())] = np.nan
        if np.isnan(departures.sd).any():
            issue([Note(f"A test is NaN: {_UNDETERMINED}", ValueWarning)])
        elif self.sandwich is not None:
            robust, usual = ((matrix @ cov * matrix).sum(axis=1) for cov in self.sandwich)
            if (robust < _NONE * usual).any():
                raise InputError(f"The test is refused: {self._beyond_rank(0, 1)}")
        return _TTest(departures, values, self.df, self.use_t)

    def wald_test(self, matrix: Floats, values: Floats, use_f: bool) -> _WaldTest:
        """Test the restrictions together, by an F statistic or else by chi-squared.

        For the restrictions ``R b = q``, the statistic is ``d' inv(V) d``, where ``d = R b - q``
        has the covariance ``V``. Redundant restrictions are not counted. With draws, the p-value is
        the share of them that lie at least as far from their mean, in the same metric.
        """
        matrix, values, fault = self._open(matrix, values)
        departures = self.inference.linear(matrix, -values)
        if fault := fault or self._fault(matrix, departures):
            raise InputError(f"The test is refused: {fault}")
        whiten = _whitener(departures.cov())
        distance, rank = float(((departures.mean @ whiten) ** 2).sum()), whiten.shape[1]
        if self.clusters and rank > max(self.clusters / 3, 4) and not (use_f and self.design):
            text = (
                f"A test of {rank} restrictions from {self.clusters} clusters rejects far too "
                "often. Test fewer at once."
            )
            issue([Note(text, ValueWarning)])
        if self.design and rank > self.df:
            raise InputError(
                f"The test is refused: the design's {self.df:g} degrees of freedom cannot support "
                f"{rank} restrictions. Test fewer."
            )
        if use_f and self.design:
            left = self.df - rank + 1
            test = _WaldTest(F=distance * left / (self.df * rank), df_denom=left, df_num=rank)
        elif use_f:
            test = _WaldTest(F=self.f_factor * distance / rank, df_denom=self.df, df_num=rank)
        else:
            test = _WaldTest(statistic=distance, distribution="chi2", df_denom=rank)
        if isinstance(departures, Sampled):
            whitened = (departures.points() - departures.mean) @ whiten
            beyond = (whitened**2).sum(axis=1) >= distance
            test.pvalue = np.float64(max(beyond.sum(), 1) / len(beyond))
            test.at_floor = beyond.sum() <= 1
        return test

    def wald_test_terms(self, tests: list[tuple[str, Floats, Floats]]) -> WaldTestResults:
        """Return a table of joint tests, given each one's name and restrictions."""
        found = []
        for name, matrix, values in tests:
            matrix, values, fault = self._open(matrix, values)
            if fault := fault or self._fault(matrix, self.inference.linear(matrix, -values)):
                issue([Note(f"The test of '{name}' is refused, and is NaN: {fault}", ValueWarning)])
                test = _WaldTest(statistic=np.nan, distribution="chi2", df_denom=len(matrix))
            else:
                test = self.wald_test(matrix, values, False)
            found.append((name, test))
        return _TermTests(found)

    def _open(self, matrix: Floats, values: Floats) -> tuple[Floats, Floats, str | None]:
        """Return the restrictions that the constraints leave open, or else why there are none."""
        if not self.imposed:
            return matrix, values, None
        found = self.imposed.jointly(matrix, values)
        if against := found[Verdict.CONTRADICTORY]:
            text = f"{listing(against.values())} contradicts the model's constraints"
            return matrix, values, f"{text}, or the rest of the hypothesis. {_REFIT}"
        if not (kept := list(found[Verdict.NEW])):
            return matrix, values, f"the model's constraints impose it already. {_REFIT}"
        if implied := found[Verdict.IMPLIED]:
            text = (
                f"Given the model's constraints, {listing(implied.values())} adds nothing to the "
                f"hypothesis, so the test has {counted(len(kept), 'restriction')}."
            )
            issue([Note(text, ValueWarning)])
        return matrix[kept], values[kept], None

    def _fault(self, matrix: Floats, departures: Inference) -> str | None:
        """Say why these restrictions cannot be tested, if they cannot."""
        if np.isnan(departures.sd).any():
            return _UNDETERMINED
        if self.sandwich is None:
            # A restriction that others imply is not counted.
            scaled = matrix * np.nan_to_num(self.inference.sd, nan=1.0)
            wanted, rank = (_whitener(c).shape[1] for c in (scaled @ scaled.T, departures.cov()))
            return None if rank >= wanted or not self.robust else self._beyond_rank(rank, wanted)
        robust, usual = matrix @ self.sandwich @ matrix.T
        whiten = _whitener(usual)
        rank = int((np.linalg.eigvalsh(whiten.T @ robust @ whiten) > _NONE).sum())
        if rank < (wanted := whiten.shape[1]):
            return self._beyond_rank(rank, wanted)
        if self.clusters and wanted >= self.clusters:  # the other of two ways lends it the rank
            return (
                f"{self.clusters} clusters cannot support {counted(wanted, 'restriction')}. Test "
                "fewer, or cluster in the finer way alone."
            )
        return None

    def _beyond_rank(self, rank: int, wanted: int) -> str:
        source = f"from {self.clusters} clusters " if self.clusters else ""
        return (
            f"the robust covariance {source}has rank {rank} in these "
            f"{counted(wanted, 'restriction')}. Test fewer, leave out those that one cluster or "
            "row determines, or cluster at a finer level."
        )


def _whitener(cov: Floats) -> Floats:
    """Return W with ``W.T @ cov @ W`` the identity, of the covariance's rank."""
    sd = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
    spread, directions = np.linalg.eigh(cov / np.outer(sd, sd))
    kept = spread > 1e-12
    return np.asarray(directions[:, kept] / np.sqrt(spread[kept]) / sd[:, None])
