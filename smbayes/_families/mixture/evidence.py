"""A mixture's marginal likelihood, and the likelihood of each of its units."""

import numpy as np
from numpy.random import Generator

from smbayes._errors import listing
from smbayes._evidence.marginal import Integrand
from smbayes._families.evidence import FamilyEvidence
from smbayes._typing import Floats
from smbayes._workers import Workers


class MixtureEvidence(FamilyEvidence):
    """The evidence given any terms that each unit has for itself."""

    @property
    def given(self) -> list[str]:
        """The units' own terms."""
        names = self.observations.equations[0].design.names
        own = sorted(names[at] for at in self._model._layout.specific)
        return [f"each unit's own {listing(own, len(own))}"] if own else []

    def integrand(self, rng: Generator, workers: Workers) -> Integrand:
        """Return the posterior, with one labelling of the classes."""
        return self._model._posterior.integrand(self.fit.run.draws, rng, workers)

    def terms(self, draws: Floats, rng: Generator, workers: Workers) -> Floats:
        """Return each unit's log likelihood, with its class and any own variance integrated out."""
        points = list(self._model._layout.unreport(draws))
        return np.array([self._model._posterior.unit_logs(point) for point in points])
