"""The part of `Results` that computes effects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from smbayes._effects import treatments
from smbayes._effects.asking import Request
from smbayes._effects.context import EffectsContext
from smbayes._effects.counterfactuals import counterfactual
from smbayes._effects.grid import read_grid
from smbayes._effects.groups import read_groups
from smbayes._effects.margin_tables import margins_table, plan_margins, row_margins
from smbayes._effects.stata_margins import margins
from smbayes._errors import InputError
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.wording import origin_of
from smbayes._tables.effects import Effects, from_fit
from smbayes._tables.margeff import Margins, RowMargins


class EffectsMixin:
    """Marginal effects, treatment effects and counterfactuals."""

    _fitted: FittedSystem
    _model: Any

    @property
    def _effects_context(self) -> EffectsContext:
        """The fit with the user's own frame, whose other columns may group or pick its rows."""
        frame = None if self._model is None else self._model._given_frame
        return replace(self._fitted.context, frame=frame)

    def margins(
        self,
        dydx: Any = None,
        *,
        at: Any = None,
        over: Any = None,
        subset: Any = None,
        equation: str | None = None,
        which: str = "mean",
        method: str = "dydx",
        endogenous: str = "given",
        event: str | None = None,
        given: str | None = None,
        levels: bool = False,
        random_effects: str = "average",
    ) -> Effects:
        """Return average predictions or marginal effects, as Stata's `margins` does.

        Parameters
        ----------
        dydx : str or list of str, optional
            The variables whose effects are wanted, or "*" for all. Factors and 0/1 variables get
            changes, and the others derivatives. The default is average predictions.
        at : dict or {"mean", "median"}, optional
            Values such as ``{"age": [30, 45, 60]}``: each combination, with the other variables
            as observed. The entry ``"*": "mean"`` puts those at their means.
        over : str, array_like or list of them, optional
            Columns of the data, or their values. Each group of rows has its own average.
        subset : str or array_like, optional
            The rows to use: a condition as in formulas, or a boolean for each row. The default is
            every row of the fit on which the quantity exists, selected or not.
        equation, which, event, given, levels, random_effects
            As in `predict`. For the probabilities of an ordered outcome, pass ``which="prob"``.
        method : {"dydx", "eyex", "dyex", "eydx"}
            A derivative, an elasticity, or a semi-elasticity.
        endogenous : {"given", "system"}
            Whether outcomes that are regressors stay as observed, or respond through their own
            equations, which gives reduced-form effects.

        Returns
        -------
        Effects
            Its rows run by outcome, variable, `at` and `over`.
        """
        context = self._effects_context.with_intercepts(random_effects).probed()
        request = Request(equation, which, endogenous, event, given, levels)
        queries = request.queries(context, self._fitted.equations)
        grid, groups = read_grid(at), read_groups(context, over)
        found = margins(context, queries, dydx, grid, groups, subset, method)
        return from_fit(found, origin_of(self._fitted))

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
        which : {"mean", "linear", "prob", "conditional", "overall"}, optional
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
            self._effects_context, fitted.equations, *arguments, random_effects, subset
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
        levels: bool = False,
        subset: Any = None,
        over: Any = None,
    ) -> Effects:
        """Return the effect of a treatment, which is a regressor or switches regimes.

        An ordered treatment, or a factor, has an effect for each level against the lowest.

        Parameters
        ----------
        treatment : str
            Its column.
        outcome : str or list of str, optional
            A label, a column that regimes model, or the labels of two regimes. It may be left out
            where the treatment enters one outcome.
        kind : {"ate", "att", "atu", "late", "mte", "pomeans"}
            The average effect: over all rows, on the treated, on the untreated, on those whom an
            instrument moves, or at each quantile of the unobserved resistance to treatment. Or
            the mean of each potential outcome.
        instrument : str or dict, optional
            For "late", a variable that goes from its lowest to its highest value, or
            ``{name: (low, high)}``. It may be left out where there is only one.
        which : {"mean", "linear", "prob", "conditional", "overall"}, optional
            As in `get_margeff`.
        levels : bool
            As in `predict`.
        subset, over
            As in `margins`. They narrow the rows that `kind` averages over.

        Returns
        -------
        Effects
        """
        if outcome is None and len(self._fitted.equations) == 1:
            outcome = self._fitted.spec.labels[self._fitted.equations[0]]
        context = self._effects_context.probed()
        groups = read_groups(context, over)
        found = treatments.treatment_effect(
            context, treatment, outcome, kind, instrument, which, levels, subset, groups
        )
        return from_fit(found, origin_of(self._fitted))

    def counterfactual(
        self,
        changes: Mapping[str, Any],
        equation: str | None = None,
        which: str = "mean",
        subset: Any = None,
        *,
        endogenous: str | None = None,
        event: str | None = None,
        given: str | None = None,
        levels: bool = False,
        over: Any = None,
    ) -> Effects:
        """Return the average change in a prediction when variables take other values.

        Parameters
        ----------
        changes : dict
            For each variable one value, or one for each row of the data.
        equation : str
            A label, or a column that several regimes model. One equation needs none.
        which : {"mean", "linear", "prob", "conditional", "overall"}
            As in `predict`. The change in a Tobit's probability of 0 is minus that of "prob".
        subset : str or array_like, optional
            The rows to average over, as a condition, a boolean for each row of the data, or index
            labels. The default is the equation's own, or those that meet `given`. Only those rows'
            regressors are used: to condition on their outcomes, pass `given`.
        endogenous : {"given", "system"}, optional
            Whether other outcomes that are regressors stay as observed, or respond. By default
            they respond if the changes reach their equations, as they always do in a loop.
        event, given, levels
            As in `predict`. Setting ``d`` to 0 with ``given="d == 1"`` gives minus the effect on
            the treated.
        over
            As in `margins`.

        Returns
        -------
        Effects
        """
        context = self._effects_context.probed()
        request = Request(equation, which, endogenous or "system", event, given, levels)
        query = request.query(context, self._fitted.equations)
        found = counterfactual(
            context, query, changes, endogenous is not None, subset, read_groups(context, over)
        )
        return from_fit(found, origin_of(self._fitted))
