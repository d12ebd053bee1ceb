"""The results of a custom posterior."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from numpy.random import Generator

from smbayes._errors import InputError, listing
from smbayes._evidence.marginal import Integrand
from smbayes._results import export, report
from smbayes._results.fit import Fit
from smbayes._results.judged import Judged
from smbayes._tables.summary import Summary
from smbayes._typing import Floats
from smbayes._workers import Workers

if TYPE_CHECKING:
    from smbayes._models.custom import Custom


class CustomResults(Judged):
    """The fit of a custom posterior.

    Attributes
    ----------
    model : Custom
        The model that was fitted.
    """

    def __init__(self, model: Custom, fit: Fit) -> None:
        self.model, names = model, model._density.names
        super().__init__(fit, names, list(range(len(names))), True)

    def __reduce__(self) -> tuple[Any, ...]:
        return CustomResults, (self.model, self._fit)

    def __repr__(self) -> str:
        return f"<smbayes results for {listing(self._names)}. See .summary().>"

    def _integrand(self, rng: Generator, workers: Workers) -> Integrand:
        run, density, found = self._run, self.model._density, self.model._survey
        if not density.proper:
            raise InputError(
                "The prior is improper, so the marginal likelihood has an arbitrary constant. "
                "Use a proper prior, such as a flat one between bounds."
            )

        def draws() -> Floats:
            return found.scale(density.free(run.draws))

        proposal = run.proposal and found.blanketed(run.proposal, density.boxed)
        return Integrand(
            found.target,
            rng,
            workers,
            draws,
            proposal,
            run.log_weights,
            lambda: found.landscape,
        )

    def summary(self, title: str = "Custom posterior", alpha: float = 0.05) -> Summary:
        """Return the table of estimates, with probability `alpha` outside each interval."""
        density, facts = self.model._density, report.run_facts(self._run)
        signed = (density.lower >= 0) | (density.upper <= 0)
        block = self._inference.block(
            "", self._names, alpha, [n for n, s in zip(self._names, signed, strict=True) if s]
        )
        notes = [note.text for note in self._run.notes] + [report.TAIL]
        return Summary(
            title, [("Parameters:", str(len(self._names))), *facts[:2]], facts[2:], [block], notes
        )

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ."""
        return export.to_arviz({"posterior": export.by_name(self._names, self._run.draws)})

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit to a file. `smbayes.load` must be given the function again."""
        from smbayes._storage.files import write  # which imports this module

        write({"class": "Custom", "model": self.model._density, "fit": self._fit}, path)
