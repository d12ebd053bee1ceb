"""`compare`, which turns the user's results into the records that a comparison works on."""

from collections.abc import Mapping
from typing import Any

from smbayes._comparison.candidate import Candidate
from smbayes._comparison.comparison import weigh
from smbayes._errors import InputError, check_choice, check_keywords
from smbayes._evidence.marginal import METHODS
from smbayes._parallel import fit_all
from smbayes._results.base import BaseResults


def compare(*fits: Any, method: str = "auto", prior: Any = None, **options: Any) -> Any:
    """Compare posterior fits of the same outcomes on the same rows.

    A column may be logged or in other units in some models, and its limit may be a Tobit's in one
    and a probit's in another. The evidence is then that for the column itself.

    Parameters
    ----------
    *fits
        A list of results, a dict of them by name, or the results themselves. Models that are not
        yet fitted go through `fit_all`, with any `seed`.
    method : str
        A method of `marginal_likelihood`, "predictive" for `predictive_likelihood`, or "loo" for
        held-out prediction, which is also what "auto" means without a marginal likelihood.
    prior : list or dict, optional
        The models' prior probabilities, or weights in proportion to them. The default is equal.
    **options
        Passed to the method: `draws`, `warp`, `nse` and `seed`, or `training` and `repeats`.

    Returns
    -------
    Comparison or HeldOutComparison
    """
    check_choice("method", method, [*METHODS, "predictive", "loo"])
    known = ["training", "repeats"] if method == "predictive" else ["draws", "warp", "nse"]
    check_keywords("compare", options, ["prior", "seed", *known])
    return weigh(_read_fits(fits, options.get("seed")), method, prior, options)


def _read_fits(fits: tuple[Any, ...], seed: Any) -> dict[Any, Candidate]:
    """Return the fits by name, after fitting any models among them."""
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    named = (
        dict(given)
        if isinstance(given, Mapping)
        else {f"Model {i}": r for i, r in enumerate(given, 1)}
    )
    if len(named) > 1 and (models := {n: m for n, m in named.items() if hasattr(m, "fit")}):
        named |= fit_all(models, seed=seed)
    for name, res in named.items():
        if isinstance(res, Exception):
            raise InputError(f"The fit of {name!r} has failed, so leave it out. {res}") from res
        if isinstance(res, BaseResults) and res._evidence is None:
            raise InputError(f"{name!r} has no marginal likelihood, which compare needs.")
    if len(named) < 2 or not all(isinstance(res, BaseResults) for res in named.values()):
        raise InputError("compare takes two or more results of fit(), as a list or a dict by name.")
    return {name: as_candidate(res) for name, res in named.items()}


def as_candidate(res: Any) -> Candidate:
    """Return results that have a marginal likelihood, as comparisons take them."""
    return Candidate(res, res._fitted, res._evidence)
