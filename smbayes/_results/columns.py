"""Our own results as the columns of `etable`."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from smbayes._comparison.average import Average
from smbayes._estimation.bias_correction import is_corrected
from smbayes._estimation.cov_type import stated_clusters
from smbayes._estimation.families import FittedFamily
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.wording import method_of, remarks_on
from smbayes._results.base import BaseResults
from smbayes._samplers.control import Run
from smbayes._tables.etable.column import (
    Column,
    Estimate,
    Method,
    Part,
    Statistics,
    estimates,
    known,
)
from smbayes._tables.inference import Sampled
from smbayes._tables.ratios import ratio_note, ratios

_COUNTS = ["nobs", "groups", "clusters"]


def results_column(res: BaseResults) -> Column:
    """Return the column of any fit."""
    fitted, found = res._fitted, res._fitted.fit.found
    every = estimates(fitted.shown.inference, fitted.shown.names, fitted.untested)
    for at in fitted.fixed:
        every[at] = replace(every[at], fixed=True, tested=True, floor=0.0)
    # Two ways of clustering have two counts, which the note gives.
    whole = known(clusters=fitted.fit.clusters) if len(stated_clusters(found.notes)[1]) < 2 else {}
    whole |= known(ess=found.ess.min() // 1) if isinstance(found, Run) else {}
    column = Column([Part("", every)], Part("", [], whole), method_of(fitted), _COUNTS)
    column = replace(column, converged=found.converged, remarks=remarks_on(fitted))
    if isinstance(fitted, FittedSystem):
        return _of_system(column, fitted, res)
    return _of_family(column, fitted) if isinstance(fitted, FittedFamily) else column


def as_ratios(column: Column, res: Any) -> Column | None:
    """Return a fit's column with its odds and rate ratios, or None if it has neither."""
    fitted = res._fitted if isinstance(res, BaseResults) else None
    if not isinstance(fitted, FittedSystem):
        return None
    infos = [fitted.spec.equations[j] for j in fitted.equations]
    if not (nouns := dict.fromkeys(info.kind.ratio for info in infos if info.kind.ratio)):
        return None
    parts, shown = list(column.parts), fitted.shown
    for at, info in ((at, info) for at, info in enumerate(infos) if info.kind.ratio):
        values, spreads = ratios(shown.whole.take(info.positions[: info.width]))
        own = list(parts[at].estimates)
        own[: info.width] = [
            replace(each, value=value, spread=spread)
            for each, value, spread in zip(own, values, spreads, strict=False)
        ]
        parts[at] = replace(parts[at], estimates=own)
    remark = ratio_note(nouns, posterior=column.method.posterior, panel=fitted.spec.is_panel)
    labels = " and ".join(info.label for info in infos if info.kind.ratio)
    remark = remark[0].lower() + remark[1:]
    remarks = [f"for {labels}, {remark}" if len(infos) > 1 else remark, *column.remarks]
    return replace(column, parts=parts, remarks=remarks)


def average_column(average: Average) -> Column:
    """Return the column of an average over models."""
    draws = average.draws
    names = list(draws.columns)
    untested = [at for at, name in enumerate(names) if name.startswith("sigma")]
    every = estimates(Sampled(draws.to_numpy()[None]), names, untested)
    words = f"posterior means averaged over {len(average.weights)} models"
    method = Method(words, "posterior standard deviations", posterior=True)
    return Column([Part("", every)], Part("", []), method, [])


def _members(res: Any, *names: str) -> Statistics:
    return {name: partial(getattr, res, name) for name in names}


def _of_system(column: Column, fitted: FittedSystem, res: Any) -> Column:
    """Give each equation in view its own parameters and statistics."""
    spec, parts = fitted.spec, []
    left = dict(zip(fitted.shown.positions, column.parts[0].estimates, strict=True))
    equations = [spec.equations[j] for j in fitted.equations]
    owners = Counter(at for info in equations for at in info.own.values())
    for j, info in zip(fitted.equations, equations, strict=True):
        coefficients = info.positions[: info.width]
        own = [
            replace(left.pop(at), name=name, ancillary=at not in coefficients)
            for name, at in info.own.items()
            if owners[at] == 1 and at in left
        ]
        statistics = known(nobs=info.count)
        if fitted.has_rsquared(j):
            statistics |= _members(res[info.label], "rsquared", "rsquared_adj")
            if info.absorbed:
                statistics["rsquared_within"] = partial(_rsquared_within, fitted, j, res)
        part = Part(info.label, own, statistics, model=info.kind.title.capitalize())
        parts.append(replace(part, absorbed=[factor.name for factor in info.absorbed]))
    system = len(spec.equations) > 1
    whole = column.joint.statistics | (
        {} if spec.survey or spec.quasi else _members(res, "llf", "aic", "bic")
    )
    whole |= known(groups=spec.groups[1]) if spec.groups else {}
    if fitted.has_prsquared:
        whole |= _members(res, "prsquared")
    if (stages := fitted.fit.first_stage) and len(stages["f"]) == 1:
        whole |= known(first_stage_f=stages["f"][0])
    if fitted.fit.first_stage:
        whole |= {
            "exogeneity_p": lambda: res.exogeneity_test().pvalue,
            "overid_p": lambda: res.overid_test().pvalue,
            "anderson_rubin_p": lambda: res.anderson_rubin_test().pvalue,
        }
    # A posterior's likelihood has yet to be maximised, which is quick for one plain equation.
    plain, usual = not system and not spec.blocks, [*_COUNTS, "first_stage_f"]
    usual += ["rsquared", "rsquared_within", "prsquared"] if plain else []
    maximised = not column.method.posterior and len(parts) == len(spec.equations)
    usual += ["llf"] if (fitted.has_prsquared if plain else maximised) else []
    joint = Part("", [replace(each, ancillary=True) for each in left.values()], whole)
    column = replace(column, remarks=[*column.remarks, *_absorbed_remarks(fitted)])
    return replace(column, parts=parts, joint=joint, usual=usual, system=system)


def _rsquared_within(fitted: FittedSystem, j: int, res: Any) -> float:
    """Return the share that the regressors explain of what the effects and any offset leave."""
    equation = fitted.data.equations[j]
    offset, mean = equation.design.offset, equation.weights.mean
    net = equation.bounds()[0] - (0 if offset is None else offset)
    return float(1 - mean(np.asarray(res[equation.label].resid) ** 2) / mean(net**2))


def _absorbed_remarks(fitted: FittedSystem) -> list[str]:
    by_factors: dict[str, list[str]] = {}
    for info in (fitted.spec.equations[j] for j in fitted.equations):
        by_factors.setdefault(" and ".join(f.name for f in info.absorbed), []).append(info.label)
    remarks = [
        f"the fixed effects of {words} are absorbed"
        + (f" in {' and '.join(labels)}." if len(by_factors) > 1 else ".")
        for words, labels in by_factors.items()
        if words
    ]
    corrected = "the incidental-parameter bias is corrected analytically."
    return [*remarks, corrected] if is_corrected(fitted.fit) else remarks


def _of_family(column: Column, fitted: FittedFamily) -> Column:
    """Give each equation or class its coefficients and its other parameters."""
    info, parts = fitted.summary_info, []
    left = {each.name: each for each in column.parts[0].estimates}
    for caption, names in info.blocks:
        if label := info.prefixes[caption]:
            heading = label if caption.startswith("Equation") else caption
            parts.append(Part(heading, _taken(left, names, label)))
    facts = {name: value.replace(",", "") for name, value in info.facts}
    whole = column.joint.statistics | known(nobs=info.nobs)
    whole |= known(groups=int(facts["No. Groups:"])) if "No. Groups:" in facts else {}
    whole |= known(**{name: info.figures.get(name) for name in ("llf", "aic", "bic", "dic")})
    column = replace(column, maximised="llf" in info.figures)
    rest = [replace(each, ancillary=bool(parts) or not each.tested) for each in left.values()]
    parts, rest = (parts, rest) if parts else ([Part(info.outcome, rest)], [])
    usual = _COUNTS if column.method.posterior else [*_COUNTS, "llf"]
    return replace(column, parts=parts, joint=Part("", rest, whole), usual=usual)


def _taken(left: dict[str, Estimate], names: Collection[str], label: str) -> list[Estimate]:
    """Remove "label.x" and "sigma(label)" from what is left, and return them by short names."""
    own = [replace(left.pop(name), name=name[len(label) + 1 :]) for name in names]
    for name in [name for name in left if name.endswith(f"({label})")]:
        own.append(replace(left.pop(name), name=name.partition("(")[0], ancillary=True))
    return own
