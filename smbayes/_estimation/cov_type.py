"""Reading `cov_type` and `cov_kwds`."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._data.clusters import Clustering, listed_ways
from smbayes._data.dataset import Dataset
from smbayes._data.panel import Panel
from smbayes._data.resampling import Resampling, resampling_of
from smbayes._data.survey import Linearised
from smbayes._errors import InputError, Note, check_choice, counted, listing
from smbayes._estimation.hc_hac import HAC_KEYWORDS, leveraged, serial
from smbayes._limits import check_size
from smbayes._samplers.options import whole_number
from smbayes._typing import Ints

SURVEY, BOOTSTRAP = "survey", "bootstrap"
_REPS, _FEW_REPS = 999, 50
_FEW_CLUSTERS, _FEW_DF = 30, 12
_BY = "The errors are clustered by "


@dataclass(frozen=True)
class CovType:
    """A robust covariance, as it was asked for.

    Attributes
    ----------
    rows, terms : Clustering
        For a linear regression on the rows, and for the likelihood's terms, which in a panel are
        the units.
    size : int
        The parameters that count against the degrees of freedom.
    resampling, reps
        For the bootstrap. `rows` and `terms` then give the sandwich that it corresponds to.
    """

    name: str
    rows: Clustering
    terms: Clustering
    size: int
    words: str
    notes: list[Note]
    resampling: Resampling | None = None
    reps: int = 0

    @property
    def design_df(self) -> int | None:
        """The degrees of freedom of a survey's design, if it follows one."""
        return self.rows.df if isinstance(self.rows, Linearised) else None


def read_cov_type(
    cov_type: Any, options: Any, data: Dataset, frame: Any, size: int
) -> CovType | None:
    """Check `cov_type` and `cov_kwds`, for a model of `size` parameters with any absorbed."""
    found = _read(cov_type, options, data, frame, size)
    if found is None or not data.absorbs:
        return found
    charged = [equation.charged(found.rows.ways) for equation in data.equations]
    size -= sum(equation.rank for equation in data.equations)
    return replace(found, size=size + (charged[0] if data.projected else sum(charged)))


def _read(cov_type: Any, options: Any, data: Dataset, frame: Any, size: int) -> CovType | None:
    names = {
        name.lower(): name
        for name in ("nonrobust", "HC0", "HC1", "HC2", "HC3", "HAC", "cluster", SURVEY)
    }
    if str(cov_type).lower() == "robust":
        raise InputError("cov_type='robust' is not available. Stata's vce(robust) is 'HC1'.")
    cov_type = names.get(str(cov_type).lower(), cov_type)
    if str(cov_type).lower() == BOOTSTRAP:
        return _bootstrap(options, data, frame, size)
    check_choice("cov_type", cov_type, [*names.values(), BOOTSTRAP])
    if cov_type == "cluster" and isinstance(options, Mapping) and options.get("df_correction"):
        # statsmodels' default, which is always so here: tests have G - 1 degrees of freedom.
        options = {name: value for name, value in options.items() if name != "df_correction"}
    allowed = ["groups", "use_correction"] if cov_type == "cluster" else []
    allowed += HAC_KEYWORDS if cov_type == "HAC" else []
    if options is not None and (not isinstance(options, Mapping) or set(options) - set(allowed)):
        raise InputError(
            f"With cov_type={cov_type!r}, cov_kwds takes {' and '.join(allowed) or 'nothing'}."
        )
    if cov_type == SURVEY or (data.survey and cov_type == "nonrobust"):
        return _of_design(data, size)
    if data.survey and not data.survey.facts.only_weights:
        raise InputError(
            f"The Survey settles the standard errors, so remove cov_type={cov_type!r}. Its psu= "
            "takes the clusters."
        )
    if cov_type == "nonrobust" and data.quasi:
        robust = _read("HC0", None, data, frame, size)
        text = "A quasi-likelihood states only the outcome's mean, so its errors are always robust."
        return robust and replace(robust, notes=[Note(text), *robust.notes])
    if cov_type == "nonrobust":
        return None
    options, panel = options or {}, data.panel
    if cov_type in ("HC2", "HC3") and [e.outcome.discrete for e in data.equations] == [True]:
        robust = _read("HC0", None, data, frame, size)
        text = (
            f"{cov_type} uses the leverages of least squares, so as in statsmodels these errors "
            "are HC0's. Pass cov_type='HC0' to say so."
        )
        return robust and replace(robust, notes=[Note(text, ValueWarning), *robust.notes])
    if cov_type in ("HC2", "HC3"):
        scaled = leveraged(cov_type, data)
        return CovType(cov_type, scaled, scaled, size, cov_type, [])
    if cov_type == "HAC":
        series, words, notes = serial(options, data)
        return CovType(cov_type, series, series, size, words, notes + _lone_notes(data, series))
    if cov_type != "cluster":
        # As in statsmodels, HC1 differs from HC0 only for a linear regression.
        linear = data.is_one_linear_equation or data.projected
        same = cov_type == "HC1" and not linear
        words = cov_type + (", which as in statsmodels equals HC0 here" if same else "")
        words += ", with each unit as one observation" if panel else ""
        rows = Clustering([panel.codes] if panel else [], cov_type == "HC1")
        terms = Clustering([], cov_type == "HC1" and linear)
        return CovType(cov_type, rows, terms, size, words, _lone_notes(data, rows))
    ways = _clusters(options.get("groups"), data, frame)
    rows = terms = Clustering(ways, bool(options.get("use_correction", True)))
    if panel:
        terms = Clustering([_by_unit(way, panel) for way in ways], rows.corrected)
    fewest = min(rows.counts)
    text = f"There are only {fewest} clusters, so the clustered errors may be far too small."
    notes = [Note(text, ValueWarning)] if fewest < _FEW_CLUSTERS else []
    if columns := _names(options["groups"]):
        notes.append(Note(f"{_BY}{' and '.join(columns)}."))
    return CovType(cov_type, rows, terms, size, rows.words, notes + _lone_notes(data, rows))


def _bootstrap(options: Any, data: Dataset, frame: Any, size: int) -> CovType:
    """Return the bootstrap of the rows or units, of any clusters, or of a survey's PSUs."""
    options = {} if options is None else options
    if not isinstance(options, Mapping) or set(options) - {"reps", "groups"}:
        raise InputError(
            "With cov_type='bootstrap', cov_kwds takes reps and groups. The seed is fit's seed=."
        )
    reps = whole_number("cov_kwds: reps", options.get("reps", _REPS), 2)
    check_size("The replicates", float(reps) * max(size, 100), "Ask for fewer reps.")
    clustered, groups = "groups" in options, options.get("groups")
    if clustered and data.survey and not data.survey.facts.only_weights:
        raise InputError("The bootstrap resamples the Survey's PSUs, so remove cov_kwds' groups.")
    if clustered and groups is None:
        raise InputError("cov_kwds: groups is None. Name the clusters' column, or remove groups.")
    name = "cluster" if clustered else SURVEY if data.survey else "HC1"
    like = read_cov_type(name, {"groups": groups} if clustered else None, data, frame, size)
    assert like is not None
    if len(like.rows.ways) > 1:
        raise InputError(
            "The bootstrap resamples clusters of one kind. For two, use cov_type='cluster'."
        )
    clusters = like.rows.ways[0] if clustered else None
    resampling = resampling_of(data, clusters, "".join(_names(groups)))
    notes = [note for note in like.notes if not note.text.startswith(_BY)]
    if reps < _FEW_REPS:
        text = f"With only {reps} replicates the errors are rough. Ask for more reps."
        notes.append(Note(text, ValueWarning))
    return replace(like, name=BOOTSTRAP, notes=notes, resampling=resampling, reps=reps)


def _of_design(data: Dataset, size: int) -> CovType:
    """Return the linearised covariance of a survey's design."""
    if (design := data.survey) is None:
        raise InputError("cov_type='survey' needs a model with sampling_weights= or survey=.")
    grouped, facts = "psu" in design.facts.names, design.facts
    rows = terms = design.clustering(slice(None), grouped or bool(data.panel))
    if data.panel:
        terms = design.clustering(data.panel.first_rows, grouped)
    df = min(facts.df, len(np.unique(design.psus)) - 1)
    text = f"The design has only {counted(df, 'degree')} of freedom here, so the errors are rough."
    notes = [Note(text, ValueWarning)] if df < _FEW_DF else []
    words = f"linearised, for {facts.words}"
    return CovType(SURVEY, rows, terms, size, words, notes + _lone_notes(data, rows))


def stated_clusters(notes: Iterable[Note]) -> tuple[str, list[str]]:
    """Return any names of the columns to cluster by, and each way's count. Only notes keep them."""
    texts = [note.text for note in notes]
    names = next((text[len(_BY) : -1] for text in texts if text.startswith(_BY)), "")
    counts = re.search(r"sandwich covariance \(([^()]*) clusters\)", " ".join(texts))
    return names, counts[1].split(" and ") if counts else []


def _names(groups: Any) -> list[str]:
    """Return the names of the columns to cluster by, if they all have one."""
    ways = list(groups) if isinstance(groups, list | tuple | pd.DataFrame) else [groups]
    names = [way.name if isinstance(way, pd.Series) else way for way in ways[:3]]
    return names if len(names) < 3 and all(isinstance(name, str) for name in names) else []


def _lone_notes(data: Dataset, clustering: Clustering) -> list[Note]:
    """Name the regressors that one cluster alone determines, whose scores are therefore zero."""
    notes, what = [], "cluster" if clustering.ways else "row"
    for equation in data.equations:
        design, lone = equation.design, []
        ways = [way[equation.member] for way in clustering.ways]
        for column, term in zip(
            equation.as_written().design.matrix.round(9).T
            if equation.absorbed
            else design.matrix.T,
            design.coding.by_column(),
            strict=True,
        ):
            usual = column[:: max(len(column) // 15, 1)]
            differs = column != np.sort(usual)[len(usual) // 2]
            if not differs.any() or differs.mean() > 0.9:
                continue
            if any(not np.ptp(way[differs]) for way in ways) or equation.count(differs) == 1:
                lone.append(term)
        for alone in (True, False):
            if labels := {t.label: None for t in lone if (len(t.positions) == 1) == alone}:
                text = (
                    f"{listing(labels)} {'varies' if alone else 'has levels that lie'} in one "
                    f"{what} only, so the robust errors of those coefficients are far too small. "
                    "Do not test them."
                )
                notes.append(Note(text, ValueWarning if alone else None).about(equation.label))
    return notes


def _by_unit(clusters: Ints, panel: Panel) -> Ints:
    """Return each unit's cluster, or raise if a unit lies in several."""
    own = np.zeros(len(panel.units), dtype=np.int64)
    own[panel.codes] = clusters
    if (own[panel.codes] != clusters).any():
        raise InputError(
            f"cov_kwds: a unit of '{panel.name}' lies in several clusters. With random intercepts, "
            "cluster by the units or by sets of them."
        )
    return own


def _clusters(groups: Any, data: Dataset, frame: pd.DataFrame) -> list[Ints]:
    """Return each row's cluster code, for each of the one or two ways of clustering."""
    if ways := listed_ways(groups, frame):
        if unknown := [way for way in ways if isinstance(way, str)]:
            raise InputError(
                f"cov_kwds: the data have no column {unknown[0]!r} to cluster by. Saved results "
                "keep only the formula's columns, so for those pass the values."
            )
    elif np.ndim(groups) in (1, 2) and np.shape(groups)[1:] in [(), (1,), (2,)]:
        table = isinstance(groups, pd.DataFrame)
        ways = (
            [groups]
            if np.ndim(groups) == 1
            else [
                groups.iloc[:, i] if table else np.asarray(groups)[:, i]
                for i in range(np.shape(groups)[1])
            ]
        )
    else:
        raise InputError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}: one or two columns, or their names."
        )
    found = [pd.factorize(data.align("groups", way))[0] for way in ways]
    for codes in found:
        if (codes < 0).any() or not codes.any():
            fault = (
                f"missing on {counted((codes < 0).sum())}" if (codes < 0).any() else "all the same"
            )
            raise InputError(f"cov_kwds: the groups are {fault}. Give each row its cluster.")
    return found
