"""The convergence clubs of Basturk (2010)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.table import Table
from smbayes._errors import InputError, Note, check_choice, issue, listing
from smbayes._estimation.families import FamilySpec, SummaryInfo
from smbayes._families.base import Chains, Family
from smbayes._families.clubs.chains import ClubChains
from smbayes._families.clubs.checks import club_notes, growth_notes, persistence_notes
from smbayes._families.clubs.criteria import criteria
from smbayes._families.clubs.layout import Layout, membership_scale, pooling_of
from smbayes._families.clubs.results import ClubsResults
from smbayes._families.reading import class_count, in_time_order, parse_one, read, read_periods
from smbayes._kernels.club_members import State
from smbayes._outcomes.registry import LINEAR
from smbayes._samplers.control import Run
from smbayes._typing import Floats
from smbayes._workers import Workers


def clubs(
    formula: str,
    data: Any,
    k: int,
    groups: Any,
    time: Any,
    *,
    membership: str | None = None,
    variance: str = "unit",
    prior: Any = None,
    subset: Any = None,
    missing: str = "drop",
) -> "ClubsModel":
    """Build a panel model in which units move between clubs, each with a growth path.

    The outcome is the path of the unit's current club, plus the regressors' effect and a normal
    error. Each path is a random walk with a drift (Basturk 2010).

    Parameters
    ----------
    formula : str
        The outcome, and the regressors that move a unit about its club's path, or "y ~ 1".
    data : DataFrame or dict
        A row for each unit and period. There may be gaps.
    k : int
        The number of clubs.
    groups, time : str or array_like
        Each row's unit and period.
    membership : str, optional
        The terms of an ordered probit for a row's club, such as "school + trade". Without them,
        units move by a Markov chain.
    variance : {"unit", "club", "common"}
        What has an error variance of its own.
    prior : Prior, optional
        With `coef` (by name, or "start" and "drift"), `sigma` ("sigma_path", and "sigma" or
        "sigma_typical") and `cutpoints`. Every club has the same. Units' sigmas are drawn toward a
        typical one, unless "sigma" gives each a prior of its own.
    subset : array_like, optional
        The rows to use, as in `System`.
    missing : {"drop", "raise"}
        What to do with an incomplete row.

    Returns
    -------
    ClubsModel
        The model, ready to fit.
    """
    check_choice("variance", variance, ["unit", "club", "common"])
    if groups is None or time is None:
        raise InputError("clubs needs each row's unit and period. Name both groups= and time=.")
    table, spec = Table(data), parse_one(formula, "formula", LINEAR)
    specs = [spec]
    if membership is not None:
        if not isinstance(membership, str) or "~" in membership.lstrip("~ "):
            raise InputError(f"membership takes terms alone, as in 'z1 + z2', not {membership!r}.")
        own = parse_one(f"y ~ {membership.lstrip('~ ')}", "membership", None)
        if own.condition or own.terms.offsets or not any(own.terms.products):
            raise InputError("membership needs some term, and takes no offset() and no 'if'.")
        specs.append(replace(spec, label="membership", terms=own.terms))
    if any(() not in own.terms.products for own in specs):
        raise InputError("The paths and cutpoints take the intercept's place. Remove the 0 or -1.")
    rows = read(specs[:1], table, subset, missing, groups)
    if membership is not None:  # the second equation is read for its design alone
        second = read(specs[1:], table, rows.kept, missing, groups)
        lost = {r: n for r, n in second.dropped.items() if r != "outside subset"}
        whole = read(specs[:1], table, second.kept, missing, groups) if lost else rows
        rows = replace(
            whole,
            equations=whole.equations + second.equations,
            columns=second.columns | whole.columns,
            dropped=rows.dropped | lost,
        )
    assert rows.panel
    period, labels = read_periods(time, table, rows)
    order = in_time_order(rows.panel.codes, period, labels)
    steps = np.diff(period[order])[np.diff(rows.panel.codes[order]) == 0]
    if 4 * (steps == 1).sum() < len(steps):
        text = (
            f"A unit is seldom seen in two periods running, such as {labels[0]} and {labels[1]}. "
            "Drifts and moves are for one such period. Check time=."
        )
        rows.notes.append(Note(text, SpecificationWarning))
    if taken := {"start", "drift"} & set(rows.equations[0].design.names):
        raise InputError(f"{listing(taken)} is the name of a path's parameter. Rename the column.")
    if len(np.unique(period)) < 3:
        raise InputError("A path with a drift needs three or more periods. Use smb.mixture.")
    k = class_count(k, len(rows.panel.units))
    if k == 1 and membership is not None:
        raise InputError("With k=1 there is no membership to explain. Remove membership=.")
    options = {"k": k, "variance": variance, "period": period, "labels": labels}
    stated = getattr(prior, "sigma", None)
    if variance == "unit" and (
        "sigma" not in stated if isinstance(stated, Mapping) else not stated
    ):
        options["pooling"] = pooling_of(len(rows.panel.units), rows.nobs)
    if membership is not None:
        options["membership_scale"] = membership_scale(rows.equations[1])
    model = ClubsModel(FamilySpec(formula, rows, prior, options))
    issue(rows.notes)
    return model


class ClubsModel(Family):
    """Convergence clubs. `smbayes.clubs` builds it."""

    _name, _results = "clubs", ClubsResults

    def _build(self) -> None:
        self._layout = layout = Layout(self._family_spec)
        self.prior, labels = layout.text, self._family_spec.options["labels"]
        self._normals = layout.normals
        facts = {"Clubs": layout.clubs, "No. Groups": len(layout.units), "Periods": len(labels)}
        unsigned = [
            n
            for _, names in layout.blocks.items()
            for n in names
            if n.startswith(("sigma(", "sigma_path(", "p(", "share("))
        ]
        notes = [f"A start is the level at {labels[0]}, and a drift is the change per period."]
        notes += ["Paths are at the regressors' means."] if len(layout.cells.design) else []
        notes += ["Each unit has its own sigma: see unit_params."] if layout.cells.by_unit else []
        if not len(layout.cells.covariates) and layout.clubs > 1:
            notes.append(
                "p(a,b) is the chance of a move from club a to b, and share(a) of a start in a."
            )
        outcome = self._family_spec.data.labels[0]
        self._describe("Convergence Club", facts, layout.blocks, [*unsigned, "sigma"], notes)
        self._summary_info = replace(self._summary_info, outcome=outcome)

    def _chains(self, generators: list[Generator], workers: Workers) -> Chains:
        return ClubChains(self._layout, self._family_spec.options["labels"], generators, workers)

    def _report(self, points: Floats) -> Floats:
        return self._layout.report(points)

    def _latent(self, state: State) -> dict[str, np.ndarray]:
        layout, order = self._layout, state.order
        return {
            "point": state.point[: layout.width],
            "paths": state.paths[order],
            "member": np.argsort(order).astype(np.int8)[layout.members(state)],
            "sigmas": state.sigmas[order] if layout.variance == "club" else state.sigmas,
            "typical": state.typical,
            "height": state.heights.sum(keepdims=True),
        }

    def _collect(self, chains: Chains, run: Run, workers: Workers) -> dict[str, Any]:
        assert isinstance(chains, ClubChains)
        concluded = chains.conclude(run)
        return super()._collect(chains, run, workers) | {"concluded": concluded}

    def _conclude(
        self, run: Run, latent: dict[str, Any]
    ) -> tuple[Run, SummaryInfo, dict[str, Any]]:
        layout, member, (run, modes) = self._layout, latent["member"], latent["concluded"]
        shares = np.array([(member == j).mean(axis=0) for j in range(layout.clubs)])
        levels = sum(
            paths[own, layout.period] for paths, own in zip(latent["paths"], member, strict=True)
        )
        kept = {
            "paths": layout.location + layout.scale * latent["paths"],
            "shares": shares,
            "sigmas": layout.scale * latent["sigmas"].mean(axis=0),
            "levels": layout.location + layout.scale * levels / len(member),
            "last": member[:, layout.cells.lengths.cumsum() - 1].astype(float),
            "points": latent["point"],
            "scales": np.hstack([latent["sigmas"], latent["typical"]]),
        }
        figures = criteria(layout, latent, shares) | {"modes": modes}
        drifts = [at for at, n in enumerate(self._summary_info.names) if n.startswith("drift(")]
        notes = club_notes(layout, latent, shares)
        notes += growth_notes(layout, latent, run.draws[:, :, drifts].reshape(-1, len(drifts)))
        notes += persistence_notes(layout, latent, shares)
        run = replace(run, notes=(*run.notes, *notes))
        return run, replace(self._summary_info, figures=figures), kept


MODEL = ClubsModel
