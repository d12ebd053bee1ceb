"""The line on the tests in the summary of a linear outcome."""

from contextlib import suppress

from smbayes._data.clusters import Clustering
from smbayes._data.dataset import Dataset
from smbayes._errors import Note, Unavailable, holding_warnings
from smbayes._estimation.iv_tests.exogeneity import exogeneity_test
from smbayes._estimation.iv_tests.overidentification import overid_test
from smbayes._estimation.iv_tests.projection import Projection
from smbayes._tables.classical import figures


def remark(data: Dataset, clustering: Clustering | None) -> list[Note]:
    """Return a note with the usual tests, less any that would be refused or would warn."""
    if not data.equations[-1].outcome.kind.always_exact:
        return []
    sentences = []
    with suppress(Unavailable):
        on = Projection(data, clustering)
        for test in (exogeneity_test, overid_test):
            with suppress(Unavailable), holding_warnings() as doubts:
                found = test(on, None)
                sentences += [] if doubts else [f"{found.name}: {figures(found)}."]
    return [Note(" ".join(sentences))] if sentences else []
