"""The dispersion of negative binomial outcomes."""

import numpy as np

from smbayes._data.dataset import Dataset
from smbayes._posterior.blocks import ParameterBlock, log_normal
from smbayes._typing import Floats

LEAST_ALPHA = 1e-7  # below which the probabilities lose their digits, and are Poisson's anyway
_MEAN, _SD = -1.0, 2.0  # of the log's prior


class Dispersion(ParameterBlock):
    """An alpha for each negative binomial outcome. The working value is its log."""

    kind, flat = "alpha", "An alpha seems to be 0, so use poisson()."
    caption = "Dispersion: the variance is mean + alpha * mean ** 2"
    ranges = (("alpha", 0.0, np.inf),)

    def __init__(self, data: Dataset) -> None:
        super().__init__()
        self.members = [j for j, e in enumerate(data.equations) if e.outcome.kind.has_alpha]
        alone = len(data.equations) == 1 and "alpha" not in data.equations[0].design.names
        self.names = ["alpha" if alone else f"alpha({data.labels[j]})" for j in self.members]
        self.starts = np.zeros((1, len(self.members)))
        for at, equation in enumerate(data.equations[j] for j in self.members):
            mean = equation.weights.mean(values := equation.outcome.values)
            excess = equation.weights.mean((values - mean) ** 2) - mean
            self.starts[0, at] = np.log(np.clip(excess / mean**2, 0.05, 5))
        self.prior_lines = [(name, f"its log is Normal({_MEAN:g}, {_SD:g})") for name in self.names]

    def at_limit(self, params: dict[str, float]) -> list[str]:
        """Return the alphas that have run to 0."""
        return [name for name in self.names if params[name] < 20 * LEAST_ALPHA]

    def own(self, error: int) -> dict[str, int]:
        """Return the error's alpha, if it has one."""
        return {"alpha": self.members.index(error)} if error in self.members else {}

    def report(self, working: Floats) -> Floats:
        """Return the alphas."""
        return np.exp(working)

    def to_working(self, reported: Floats) -> Floats:
        """Return their logs."""
        return np.log(reported)

    def log_prior(self, working: Floats) -> Floats:
        """Return the log prior of the logs."""
        return log_normal(working - _MEAN, _SD)
