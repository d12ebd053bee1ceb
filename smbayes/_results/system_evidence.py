"""The part of a system's results that weighs it against other systems."""

from typing import Any

import numpy as np

from smbayes._comparison.sensitivity import sensitivity
from smbayes._errors import InputError
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.support import Feature, require
from smbayes._evidence.estimate import Evidence
from smbayes._evidence.fitted_systems import SystemEvidence, system_evidence
from smbayes._evidence.loo import CrossValidation
from smbayes._priors import Prior, TrainedPrior


class SystemEvidenceMixin:
    """Bayes factors, cross-validation and training samples. All are about the whole system."""

    _fitted: FittedSystem

    @property
    def _evidence(self) -> SystemEvidence:
        return system_evidence(self._fitted)

    def savage_dickey(self, name: str, value: float = 0, *, seed: Any = None) -> Evidence:
        """Return the log of a parameter's posterior density at a value, over its prior density.

        That is the log Bayes factor in favour of the restriction, if the other parameters then
        keep their prior given that value (Dickey 1971). Below 0, the data speak against it.

        Parameters
        ----------
        name : str
            A coefficient or a correlation.
        value : float
            The value to test.
        seed : int, optional
            The default follows from the fit's seed.

        Returns
        -------
        Evidence
        """
        return self._evidence.savage_dickey(name, value, seed)

    def predictive_likelihood(
        self, training: float = 0.1, repeats: int = 20, seed: Any = 0
    ) -> Evidence:
        """Return the log likelihood of the other observations given a training sample, on average.

        The training sample tames the prior, so this depends on it far less than the marginal
        likelihood does. The same seed gives every model of one data set the same samples.

        Parameters
        ----------
        training : float or int
            The share of the observations in each training sample, or their number. In a panel
            it counts whole units.
        repeats : int
            How many random training samples to average over.
        seed : int, optional
            Chooses the samples.

        Returns
        -------
        Evidence
            Its `nse` includes the variation between training samples.
        """
        return self._evidence.predictive(training, repeats, seed)[0]

    def loo(self) -> CrossValidation:
        """Return leave-one-out cross-validation, by Pareto-smoothed importance sampling.

        The method is that of Vehtari et al. (2024). An observation leaves every equation at once.
        In a panel a whole unit leaves. The density is that of the outcome as it is written: to set
        ``np.log(y)`` against ``y``, use `Comparison.loo`.

        Returns
        -------
        CrossValidation
            With `elpd`, `se`, `p_loo`, `pointwise` and `pareto_k`.
        """
        return self._evidence.loo()

    def as_prior(self) -> Prior:
        """Return this posterior as the prior for the same model of other rows.

        It is the joint normal that matches the draws' coefficients, cutpoints, log sigmas and
        transformed correlations.

        Returns
        -------
        Prior
        """
        draws, spec = self._fitted.fit.run.draws, self._fitted.spec
        if spec.constraints:
            require({Feature.CONSTRAINTS, Feature.TRAINED_PRIOR})
        if self._fitted.estimates.names != spec.names and len(spec.equations) > 1:
            raise InputError(
                "A prior covers the whole system. Call as_prior() on the whole results."
            )
        learning = [
            code
            for info in spec.equations
            for code, factor in info.coding.factors.items()
            if factor.memory
        ]
        if learning:
            raise InputError(
                f"'{learning[0]}' is learnt from the rows, so its coefficient would mean something "
                "else on other rows. Store it as a column of the whole data, and refit."
            )
        flat = draws.reshape(-1, draws.shape[2])
        return TrainedPrior(names=spec.names, draws=flat[:: -(-len(flat) // 10_000)].copy())

    def prior_sensitivity(self, scales: Any = (0.25, 1, 4)) -> Any:
        """Refit with the prior s.d. of every coefficient and cutpoint multiplied by each scale.

        Parameters
        ----------
        scales : list of float
            Positive multiples of the prior standard deviations.

        Returns
        -------
        Sensitivity
            With `estimates`, `table` and `summary()`.
        """
        self._evidence.check_proper()
        return sensitivity({", ".join(self._fitted.spec.labels): self._fitted}, scales, np.ones(1))
