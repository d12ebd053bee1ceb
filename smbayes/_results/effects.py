"""The part of `Results` that computes effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smbayes._effects import treatments
from smbayes._effects.margin_tables import margins_table, plan_margins, row_margins
from smbayes._effects.query import ask, one_outcome
from smbayes._errors import InputError, show, suggest
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.wording import origin_of
from smbayes._tables.effects import Effects, from_fit
from smbayes._tables.margeff import Margins, RowMargins


class EffectsMixin:
    """Marginal effects, treatment effects and counterfactuals."""

    _fitted: FittedSystem

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
        *,
        equation: str | None = None,
        which: str | None = None,
        by: str | None = None,
        endogenous: str | None = None,
        random_effects: str = "average",
        subset: Any = None,
    ) -> Margins | RowMargins:
        """Return marginal effects, computed at each draw or by the delta method.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Average over the equation's rows, use one typical row, or return each row's effects.
        method : {"dydx", "eyex", "dyex", "eydx"}
            A derivative, an elasticity, or a semi-elasticity.
        atexog : dict or array_like, optional
            Values to fix, by name or by position in the design, or whole rows of the design.
        dummy, count : bool
            Give a 0/1 variable the change from 0 to 1, and a count the change for one more.
        equation : str, optional
            A label, or a column that several regimes model. The default is every equation.
        which : {"mean", "linear", "prob", "conditional"}, optional
            As in `predict`. The default is "prob" for an ordered outcome, and otherwise "mean".
        by : {"variable", "column"}, optional
            One effect for each data variable, through all its terms, with contrasts for factors;
            or one for each column of the design, as in statsmodels. The default is by variable,
            with a warning where the two differ for a numeric one.
        endogenous : {"given", "system"}, optional
            Whether outcomes that are regressors stay as observed, or respond through their own
            equations, which gives reduced-form effects. The default is "system" by variable. By
            column they are always given.
        random_effects : {"average", "zero"}
            As in `predict`.
        subset : array_like, optional
            The rows to use, as in `counterfactual`. The default is the equation's own, which under
            selection are only the selected ones.

        Returns
        -------
        Margins
        """
        fitted = self._fitted
        arguments = at, method, atexog, dummy, count, equation, which, by, endogenous
        context, plans, options = plan_margins(
            fitted.context, fitted.equations, *arguments, random_effects, subset
        )
        plans = {name: plan for name, plan in plans.items() if plan.changes}
        if not plans:
            raise InputError("The equation has no regressor that varies, so it has no margins.")
        if options.at == "all":
            return row_margins(context, *plans.values(), options=options)
        return from_fit(margins_table(context, plans, options), origin_of(fitted))

    def treatment_effect(
        self,
        treatment: str,
        outcome: Any = None,
        kind: str = "ate",
        instrument: Any = None,
        *,
        which: str | None = None,
    ) -> Effects:
        """Return the effect of a binary treatment, which is a regressor or switches regimes.

        Parameters
        ----------
        treatment : str
            Its column.
        outcome : str or list of str, optional
            A label, a column that regimes model, or the labels of two regimes. It may be left out
            where the treatment enters one outcome.
        kind : {"ate", "att", "atu", "late", "mte"}
            The average effect: over all rows, on the treated, on the untreated, on those whom an
            instrument moves, or at each quantile of the unobserved resistance to treatment.
        instrument : str or dict, optional
            For "late", a variable that goes from its lowest to its highest value, or
            ``{name: (low, high)}``. It may be left out where there is only one.
        which : {"mean", "linear", "prob", "conditional"}, optional
            As in `get_margeff`.

        Returns
        -------
        Effects
        """
        if outcome is None and len(self._fitted.equations) == 1:
            outcome = self._fitted.spec.labels[self._fitted.equations[0]]
        context = self._fitted.context.probed()
        found = treatments.treatment_effect(context, treatment, outcome, kind, instrument, which)
        return from_fit(found, origin_of(self._fitted))

    def counterfactual(
        self,
        changes: Mapping[str, Any],
        equation: str | None = None,
        which: str = "mean",
        subset: Any = None,
        *,
        endogenous: str | None = None,
    ) -> Effects:
        """Return the average change in a prediction when variables take other values.

        Parameters
        ----------
        changes : dict
            For each variable one value, or one for each row of the data.
        equation : str
            A label, or a column that several regimes model. One equation needs none.
        which : {"mean", "linear", "prob", "conditional"}
            As in `predict`. The change in a Tobit's probability of 0 is minus that of "prob".
        subset : array_like, optional
            The rows to average over, as a boolean for each row of the data or as index labels. The
            default is the equation's own. Only those rows' regressors are used: the average does
            not condition on their outcomes, as `treatment_effect` does with ``kind="att"``.
        endogenous : {"given", "system"}, optional
            Whether other outcomes that are regressors stay as observed, or respond. By default
            they respond if the changes reach their equations, as they always do in a loop.

        Returns
        -------
        Effects
        """
        context, targets = (
            self._fitted.context.probed(),
            one_outcome(self._fitted.spec, self._fitted.equations, equation),
        )
        if not isinstance(changes, Mapping) or not changes:
            raise InputError(f"changes must be a dict such as {{'approve': 0}}, not {changes!r}.")
        data, settings, words = context.rows(), {}, []
        for name, value in changes.items():
            if name not in data.columns:
                raise InputError(
                    f"The model has no variable {name!r}.{suggest(str(name), data.columns)}"
                )
            settings[name] = context.column_of(
                name, value if np.ndim(value) == 0 else data.align(name, value)
            )
            words.append(f"{name} is {show(value) if np.ndim(value) == 0 else 'as stated'}")
        query = ask(
            context.spec, context.dependencies, targets, which, endogenous or "system", True
        )
        upstream = query.holding(*changes)
        others = upstream.modelled[len(targets) :]
        reads = {c for k in others for c in context.spec.equations[k].inputs}
        reads |= {
            context.spec.equations[s].modelled[0]
            for k in upstream.steps
            for s in context.spec.equations[k].selectors
        }
        looped = any(context.spec.loop(j) for j in targets)
        if endogenous is None and not reads & set(changes) and not looped:
            query = ask(context.spec, context.dependencies, targets, which, "given", True)
        found = treatments.counterfactual(context, query, settings, subset, " and ".join(words))
        return from_fit(found, origin_of(self._fitted))
