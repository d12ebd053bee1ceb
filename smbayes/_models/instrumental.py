"""Instrumental variables."""

from collections.abc import Mapping
from typing import Any

from smbayes._data.dataset import Dataset
from smbayes._data.direct import with_direct
from smbayes._data.names import caller_scope, resolve
from smbayes._data.table import Table
from smbayes._errors import check_keywords
from smbayes._estimation.instrumental import IVModel
from smbayes._formula.instruments import first_stages
from smbayes._models.system import KEYWORDS, GeneratedFormula, System
from smbayes._priors import Normal
from smbayes._results.instrumental import IVResults


def iv(
    formula: str, data: Any, direct: Normal | Mapping[str, Normal] | None = None, **options: Any
) -> "IV":
    """Build an instrumental variables model.

    Each endogenous variable gets a first stage on the controls and the instruments. Every equation
    covers the same rows.

    Parameters
    ----------
    formula : str
        ``"y ~ w + [x ~ z]"``, as in linearmodels, but with patsy's intercept. The outcome and the
        endogenous terms may be of any kind: ``"tobit(y) ~ w + [probit(d) + latent(s) ~ z1 + z2]"``.
        A 0/1 one is a probit unless it is written ``linear(d)``.
    data : DataFrame or dict
        The data.
    direct : Normal or dict, optional
        The prior on each instrument's direct effect on the outcome, as a share of the effect of a
        unit of the one endogenous regressor. A dict by instrument leaves the others excluded.
    **options
        As in `System`, `subset` included. If every equation is linear, `prior` may be "jeffreys".

    Returns
    -------
    System
        Its results also have `first_stage`, `exogeneity`, `direct_sensitivity` and `plot_direct`,
        and answer `exogeneity_test`, `overid_test`, `anderson_rubin_test` and `anderson_rubin_set`.

    Examples
    --------
    >>> import smbayes as smb
    >>> smb.iv("lwage ~ exper + [educ ~ nearc4]", smb.datasets.load_card()).labels
    ['educ', 'lwage']
    """
    return IV(formula, data, direct=direct, **options)


class IV(System, saved_as="IV"):
    """First stages, and then an outcome. `smbayes.iv` builds it."""

    _record, _results = IVModel, IVResults

    def __init__(
        self, formula: Any, data: Any, subset: Any = None, *, direct: Any = None, **options: Any
    ) -> None:
        check_keywords("iv", options, [*KEYWORDS, "direct"])
        table, scope = Table(data), caller_scope()
        specs = first_stages(formula, lambda code: resolve(code, table, scope).columns)
        self._direct = direct
        super().__init__(
            GeneratedFormula(specs, formula, together=True), table.frame, subset, **options
        )

    def _completed(self, data: Dataset) -> Dataset:
        return data if self._direct is None else with_direct(data, self._direct)
