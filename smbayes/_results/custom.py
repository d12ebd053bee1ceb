"""The results of a custom posterior."""

from smbayes._errors import listing
from smbayes._estimation.custom import FittedCustom
from smbayes._evidence.models import CustomEvidence
from smbayes._results import report
from smbayes._results.base import BaseResults
from smbayes._results.marginal_likelihood import MarginalLikelihoodMixin
from smbayes._tables.summary import TAIL, Summary


class CustomResults(MarginalLikelihoodMixin, BaseResults):
    """The fit of a custom posterior. To open a saved one, pass its function to `load`."""

    _fitted: FittedCustom

    def __repr__(self) -> str:
        return f"<smbayes results for {listing(self._names)}. See .summary().>"

    @property
    def _evidence(self) -> CustomEvidence:
        return CustomEvidence(self._fitted)

    def summary(self, title: str = "Custom posterior", alpha: float = 0.05) -> Summary:
        """Return the table of estimates.

        Parameters
        ----------
        title : str
            The table's title.
        alpha : float
            The probability outside each interval.
        """
        facts = report.run_facts(self._fitted.fit.run)
        untested = [self._names[at] for at in self._fitted.untested]
        block = self._inference.block("", self._names, alpha, untested)
        notes = [note.text for note in self._fitted.fit.run.notes] + [TAIL]
        return Summary(
            title, [("Parameters:", str(len(self._names))), *facts[:2]], facts[2:], [block], notes
        )
