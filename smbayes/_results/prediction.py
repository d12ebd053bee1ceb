"""Predictions with their uncertainty."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._data.precision import read_precision
from smbayes._data.table import Table
from smbayes._effects.prediction import RowPredictions
from smbayes._errors import InputError, Note, Unavailable, counted, issue
from smbayes._estimation.fit import Maximum
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._tables.aliases import AliasedFrame
from smbayes._tables.effects import UNDETERMINED
from smbayes._tables.inference import Inference

_OF_MEANS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
_OF_OBSERVATIONS = ["obs_ci_lower", "obs_ci_upper"]


@dataclass(frozen=True)
class Noise:
    """A regression's error, for the interval of an observation.

    Attributes
    ----------
    variance : ndarray or float
        Its variance on each row.
    df, shrinkage : float
        The interval is Student's, whose squared scale is `shrinkage` times the total variance.
    shown : bool
        Whether the frame shows statsmodels' columns, which otherwise it only answers to.
    """

    variance: Any
    df: float
    shrinkage: float
    shown: bool


def noise_of(fitted: FittedSystem, index: pd.Index, weights: Any, own_rows: bool) -> Noise | None:
    """Return a regression's error on some rows, unless its weights went with its data."""
    spec, fit, sigma = fitted.spec, fitted.fit, fitted.estimates.whole
    df, shrinkage = max(spec.nobs - spec.counted, 1), 1.0
    variance = sigma.mean[-1] ** 2
    if not isinstance(fit.found, Maximum):  # under a flat prior the predictive is Student's
        variance, shrinkage = variance + sigma.sd[-1] ** 2, max(1 - 2 / df, 1 / 3)
    elif not fit.use_t or fit.design_df:
        variance *= (spec.nobs - spec.equations[0].rank) / df
    if fitted.context.weighted_errors:
        if fitted.system.dataset is None or (own := fitted.data.precision) is None:
            return None
        if weights is not None:
            weights = read_precision(weights, Table(pd.DataFrame(index=index)), np.True_, False)
        with np.errstate(divide="ignore"):
            variance *= own.mean() / (weights if weights is not None else own if own_rows else 1)
    student = fit.use_t or not isinstance(fit.found, Maximum)
    return Noise(variance, (fit.df or df) if student else np.inf, shrinkage, fitted.hides_sigma)


class Prediction:
    """Expected outcomes, and how uncertain the parameters leave them.

    For the probabilities of an ordered outcome, arrays have a last axis of levels.

    Attributes
    ----------
    title : str
        The quantity predicted, and the rows of any average.
    row_labels : Index
        The rows' labels.
    """

    def __init__(
        self,
        forecast: RowPredictions,
        labels: Any,
        average: Inference | None,
        rows: str = "",
        noise: Noise | None = None,
    ) -> None:
        self._forecast, self._average, self._noise = forecast, average, noise
        self.title = forecast.describe(averaged=bool(rows))
        self.title += f", averaged over {rows}" if rows else ""
        self.row_labels = pd.Index(forecast.index if labels is None else labels)
        if len(self.row_labels) != (size := len(forecast.index) if average is None else 1):
            raise InputError(f"row_labels must hold {size:,} labels, one for each prediction.")
        # As in statsmodels, a count's average probabilities have a row each.
        self._by_value = average is not None and bool(getattr(forecast, "counts", ()))
        self._outputs = [None] if self._by_value else forecast.outputs
        if self._by_value:
            self.row_labels = pd.Index(forecast.outputs, name=self.row_labels.name)
        self._spreads: dict[float, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"Prediction of {self.title}\n{self.summary_frame()}"

    def _spread(self, alpha: float) -> np.ndarray:
        if alpha in self._spreads:
            return self._spreads[alpha]
        if whole := self._average:
            found = self._as_rows(np.vstack([whole.sd, whole.interval(alpha).T]))
        else:
            found = self._forecast.spread(alpha)
        unknown = np.isnan(found[0])
        if unknown.any() and not self._spreads and (unknown & ~np.isnan(self._mean)).any():
            rows = counted((unknown & ~np.isnan(self._mean)).any(axis=0).sum())
            issue(
                [
                    Note(
                        f"The prediction has no standard error on {rows}: {UNDETERMINED}",
                        ValueWarning,
                    )
                ]
            )
        self._spreads[alpha] = found
        return found

    @cached_property
    def _mean(self) -> np.ndarray:
        return self._forecast.mean() if self._average is None else self._as_rows(self._average.mean)

    def _as_rows(self, averages: np.ndarray) -> np.ndarray:
        return np.expand_dims(averages, -2 if self._by_value else -1)

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return (values.T[..., 0] if self._outputs == [None] else values.T).copy()

    @property
    def predicted(self) -> np.ndarray:
        """The posterior mean of each prediction, or its value at the estimate."""
        return self._shaped(self._mean)

    @property
    def se(self) -> np.ndarray:
        """Each prediction's posterior standard deviation, or its delta-method standard error."""
        return self._shaped(self._spread(next(iter(self._spreads), 0.05))[0])

    predicted_mean, se_mean = predicted, se  # their names after statsmodels' OLS

    @property
    def se_obs(self) -> np.ndarray:
        """The standard deviation of a new observation about a regression's prediction."""
        if self._noise is None:
            raise Unavailable(
                "Only one linear regression's prediction for each row has an interval for the "
                "observation. Use simulate()."
            )
        return np.asarray(np.sqrt(self.se**2 + self._noise.variance))

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> np.ndarray:
        """Return equal-tailed intervals, one to a row.

        Parameters
        ----------
        alpha : float
            The probability outside each interval.
        obs : bool
            After a linear regression, return those for a new observation and not for its mean.
        """
        ends = self._shaped(self._spread(alpha)[1:].transpose(1, 0, 2))
        if not obs:
            return ends
        sd, noise = self.se_obs, self._noise
        assert noise is not None
        shares = [alpha / 2, 1 - alpha / 2]
        scores = special.stdtrit(noise.df, shares) if noise.df < np.inf else special.ndtri(shares)
        return np.asarray(self.predicted[:, None] + np.outer(sd * noise.shrinkage**0.5, scores))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `predicted`, `se`, `ci_lower` and `ci_upper`, for each level if there are any.

        After `OLS` and `WLS` they have statsmodels' names, `mean`, `mean_se`, `mean_ci_lower` and
        `mean_ci_upper`, and are followed by `obs_ci_lower` and `obs_ci_upper`. The frame of any
        lone linear regression can be indexed by either set of names.

        Parameters
        ----------
        alpha : float
            The probability outside each interval.
        """
        values = np.concatenate([self._mean[None], self._spread(alpha)])
        columns, levels = (
            pd.Index(["predicted", "se", "ci_lower", "ci_upper"]),
            self._outputs,
        )
        if levels != [None]:
            columns = pd.MultiIndex.from_product([columns, levels])
        frame = pd.DataFrame(values.reshape(len(columns), -1).T, self.row_labels, columns)
        if self._noise is None:
            return frame
        ends = dict(zip(_OF_OBSERVATIONS, self.conf_int(alpha, obs=True).T, strict=True))
        if self._noise.shown:
            frame = frame.set_axis(_OF_MEANS, axis=1).assign(**ends)
            return AliasedFrame.of(frame, dict(zip(columns, _OF_MEANS, strict=True)))
        return AliasedFrame.of(frame, dict(zip(_OF_MEANS, columns, strict=True)) | ends)
