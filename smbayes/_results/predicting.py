"""The part of `Results` that predicts and simulates."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from smbayes import _limits
from smbayes._data.exposure import with_exposure
from smbayes._effects import wording
from smbayes._effects.asking import Request, hurdle
from smbayes._effects.context import EffectsContext
from smbayes._effects.count_predictions import FROM_THE_MEAN, from_the_mean
from smbayes._effects.prediction import RowPredictions, forecast
from smbayes._effects.query import Query, outcomes_meant
from smbayes._effects.rows import own_rows, some_rows
from smbayes._effects.simulation import Replication, replicate, simulation_scenario
from smbayes._errors import InputError, Note, counted, issue, listing
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._results.prediction import Prediction, noise_of
from smbayes._results.replications import stacked
from smbayes._samplers.options import read_seed, whole_number
from smbayes._tables import plots
from smbayes._tables.inference import Sampled


class PredictionMixin:
    """Predictions and replicated data."""

    _fitted: FittedSystem

    def _asked(self, which: str, equation: Any, event: Any, y_values: Any) -> str:
        """Return what to ask of the outcome. A count's "prob" and "var" follow from its mean."""
        fitted = self._fitted
        meant = [] if event is not None else self._meant(equation)
        counts = len(meant) == 1 and fitted.spec.equations[meant[0][0]].kind.is_count
        if y_values is not None and not (counts and which == "prob"):
            raise InputError("y_values= is for which='prob' of one count. Remove it.")
        return "mean" if counts and which in FROM_THE_MEAN else which

    def _meant(self, equation: Any) -> list[list[int]]:
        spec = self._fitted.spec
        if hurdle(spec, equation):
            return []
        return list(outcomes_meant(spec, self._fitted.equations, equation).values())

    def _forecast(
        self,
        context: EffectsContext,
        query: Query,
        exog: Any,
        transform: bool,
        offset: Any,
        exposure: Any,
    ) -> RowPredictions:
        if exposure is not None:
            offset = with_exposure(context.spec.equations[query.targets[0]].kind, offset, exposure)
        own_rows = len(self._fitted.equations) == 1
        if unselected := wording.unselected(query):  # a table would say so in its title
            text = (
                f"The event counts {listing(unselected)} whether it is selected or not. For "
                "the event as it is seen, add the condition that selects it to event= or given=."
            )
            issue([Note(text, SpecificationWarning)])
        return forecast(context, query, exog, transform=transform, offset=offset, own_rows=own_rows)

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "mean",
        equation: str | None = None,
        endogenous: str | None = None,
        offset: Any = None,
        random_effects: str = "average",
        event: str | None = None,
        given: str | None = None,
        levels: bool = False,
        exposure: Any = None,
        y_values: Any = None,
    ) -> Any:
        """Return the posterior mean of a prediction for each row, or its value at the estimate.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New rows. The default is the estimation data. A row that lacks an input gives NaN.
        transform : bool
            If False, `exog` is the equation's design matrix.
        which : {"mean", "linear", "prob", "conditional", "overall"}
            The expected outcome, whether the row is selected or not; the index; the probability of
            each level, or of being uncensored; or the mean among rows that are selected and
            uncensored; or the mean with the unselected counted as 0. A binary outcome and a count
            also have "var", and a count's "prob" is that of each of `y_values`.
        equation : str, optional
            A label, or a column that several regimes model. The default is all of them. The column
            of a two-part model stands for the amount in its own units, zeros included.
        endogenous : {"given", "system"}, optional
            Whether outcomes that are regressors are read from the rows, or come from their own
            equations. The default is "given", except over several regimes and in a feedback loop.
            A latent regressor always comes from its equation.
        offset : array_like, optional
            The new rows' offset, for a model that was built with `offset=`.
        random_effects : {"average", "zero"}
            Whether to average over a panel's random intercepts, or to set them to 0.
        event : str, optional
            A condition on outcomes, such as ``"a == 1 and b == 1"``, whose probability is wanted.
        given : str, optional
            A condition on outcomes that the prediction is conditional on.
        levels : bool
            Undo the outcome's log, allowing for the errors' distribution.
        exposure : array_like, optional
            The rows' exposure, for a count that was built with an array as `exposure=`.
        y_values : array_like, optional
            The counts whose probabilities are wanted. The default is 0 up to the largest seen.

        Returns
        -------
        Series, DataFrame or ndarray
            One row for each row, in order. As in statsmodels, one equation gives an array unless
            `exog` is a frame.
        """
        context, found = self._fitted.context.with_intercepts(random_effects), {}
        asked = self._asked(which, equation, event, y_values)
        request = Request(equation, asked, endogenous, event, given, levels)
        for name, query in request.queries(context, self._fitted.equations).items():
            each = self._forecast(context, query, exog, transform, offset, exposure)
            each = each if asked == which else from_the_mean(each, which, y_values)
            for level, values in zip(each.outputs, each.mean(), strict=True):
                found[name if level is None else f"{name}={level}"] = values
        frame = pd.DataFrame(np.column_stack(list(found.values())), each.index, list(found))
        if equation is None and event is None and len(self._fitted.equations) > 1:
            return frame
        result = (
            frame.iloc[:, 0].rename(None) if level is None else frame.set_axis(each.outputs, axis=1)
        )
        plain = (
            len(self._fitted.equations) == 1
            if exog is None
            else isinstance(exog, np.ndarray | list)
        )
        return result.to_numpy(copy=True) if plain else result

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        which: str = "mean",
        row_labels: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        *,
        equation: str | None = None,
        endogenous: str | None = None,
        offset: Any = None,
        random_effects: str = "average",
        event: str | None = None,
        given: str | None = None,
        levels: bool = False,
        exposure: Any = None,
        y_values: Any = None,
        weights: Any = None,
    ) -> Prediction:
        """Return one outcome's predictions with their standard deviations and intervals.

        Parameters
        ----------
        exog, transform, which, equation, endogenous, offset, random_effects, event, given, levels
            As in `predict`.
        exposure, y_values
            As in `predict`.
        weights : array_like, optional
            After `WLS`, the rows' weights, for the interval of an observation. As in statsmodels,
            those of new rows are 1 by default.
        row_labels : array_like, optional
            Labels for the rows of `summary_frame`.
        average : bool
            Return the average over the rows, which `title` names. Without `exog` they are all the
            system's rows, or for `res[label]` that equation's.
        agg_weights : array_like, optional
            Weights for that average. On the estimation data they default to the fit's.

        Returns
        -------
        Prediction
        """
        context = self._fitted.context.with_intercepts(random_effects)
        asked = self._asked(which, equation, event, y_values)
        request = Request(equation, asked, endogenous, event, given, levels)
        query = request.query(context, self._fitted.equations)
        each = self._forecast(context, query, exog, transform, offset, exposure)
        each = each if asked == which else from_the_mean(each, which, y_values)
        plain = not (average or query.events or query.level) and self._fitted.spec.is_regression
        if weights is not None and not (plain and context.weighted_errors):
            raise InputError("weights= is for the predictions of WLS on each row. Remove it.")
        if context.spec.effects:
            text = (
                "These errors and intervals leave out the absorbed effects' own sampling error, so "
                "they are too narrow. For whole ones, write the effects as C() terms."
            )
            issue([Note(text, ValueWarning)])
        if not average:
            if agg_weights is not None:
                raise InputError("agg_weights= needs average=True.")
            noise = noise_of(self._fitted, each.index, weights, exog is None) if plain else None
            return Prediction(each, row_labels, None, noise=noise)
        targets = query.targets
        rows = self._averaged_rows(each, targets, exog, agg_weights)
        if agg_weights is None and exog is None:
            data = context.rows()
            own = data if len(self._fitted.equations) > 1 else data.equations[targets[0]]
            agg_weights = own.weights.multiplier
        if row_labels is None:
            # Only in a system is there more than one set of rows that could be meant.
            several = len(self._fitted.spec.equations) > 1 and exog is None
            row_labels = pd.Index([0], name=f"average over {rows}" if several else None)
        return Prediction(each, row_labels, each.averaged(agg_weights), rows)

    def predict_prob(
        self,
        n: Any = None,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
    ) -> np.ndarray:
        """Return ``predict(which="prob")`` of a count as an array, with statsmodels' arguments.

        Parameters
        ----------
        n : array_like, optional
            The `y_values`.
        exog, exposure, offset, transform
            As in `predict`.
        """
        options = {"offset": offset, "exposure": exposure, "y_values": n}
        return np.asarray(self.predict(exog, transform, which="prob", **options))

    def _averaged_rows(
        self, each: RowPredictions, targets: list[int], exog: Any, weights: Any
    ) -> str:
        if exog is not None:
            rows = f"the {counted(each.scenario.size)} of exog"
        elif len(self._fitted.equations) == 1:
            rows = own_rows(each.context.rows(), targets)
        else:
            rows = some_rows(self._fitted.data, np.ones(each.scenario.size, dtype=bool))
        return rows if weights is None else f"{rows}, weighted by agg_weights"

    def _simulated(self, exog: Any, count: int, seed: Any) -> tuple[list[Replication], pd.Index]:
        context, rng = self._fitted.context, np.random.default_rng(read_seed(seed))
        (scenario, index, panel), inference = simulation_scenario(context, exog), context.inference
        _limits.check_size(
            "The replications",
            2 * count * scenario.size * len(context.spec.equations),
            "Ask for fewer.",
        )
        points = inference.points() if isinstance(inference, Sampled) else inference.mean[None]
        chosen = rng.choice(len(points), count, replace=count > len(points))
        return [
            replicate(scenario, context.spec.values_at(points[[i]]), panel, rng) for i in chosen
        ], index

    def simulate(
        self, exog: Any = None, *, replications: int | None = None, seed: Any = None
    ) -> pd.DataFrame:
        """Run the whole system forward, at a posterior draw or at the estimate.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The exogenous variables. The default is the estimation data.
        replications : int, optional
            How many data sets to make, each at its own draw. They are stacked under a first index
            level, `replication`. The default is one, without that level.
        seed : int, optional
            The same seed gives the same data.

        Returns
        -------
        DataFrame
            The modelled columns, missing where a row is not selected. An outcome that does not
            tell its column, such as ``hours > 0``, stands under its own name.
        """

        def frames(count: int) -> list[pd.DataFrame]:
            simulated, index = self._simulated(exog, count, seed)
            return [pd.DataFrame(replication.columns).set_axis(index) for replication in simulated]

        return stacked(frames, replications)

    def plot_predictive(self, replications: int = 50, seed: Any = 0) -> Any:
        """Draw each outcome's distribution over those of replicated data.

        Parameters
        ----------
        replications : int
            How many data sets to simulate.
        seed : int, optional
            The same seed gives the same picture.

        Returns
        -------
        matplotlib.figure.Figure
        """
        simulated = self._simulated(None, whole_number("replications", replications, 1), seed)[0]
        data, panels = self._fitted.data, []

        def observations(values: np.ndarray) -> np.ndarray:
            values = data.weights.repeat(values)
            return values[~np.isnan(values)]

        for j in self._fitted.equations:
            equation, info = data.equations[j], self._fitted.spec.equations[j]
            outcome, seen = equation.outcome, np.full(len(data.index), np.nan)
            seen[equation.member], made = info.kind.plotted(
                outcome, [r.outcomes[j] for r in simulated]
            )
            levels = (info.levels or [0, 1]) if info.kind.seen_as_state else None
            panels.append((info.label, levels, observations(seen), list(map(observations, made))))
        return plots.predictive(panels)
