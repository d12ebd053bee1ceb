"""The system of equations, which every constructor builds."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from smbayes._data.dataset import prepare
from smbayes._data.expressions import caller_scope
from smbayes._data.identification import identification_notes
from smbayes._data.separation import separation_note
from smbayes._data.table import Table
from smbayes._errors import InputError, Note, check_choice, check_keywords, issue
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.surface import Surface
from smbayes._models.arguments import check_no_sampling, read_method, read_params
from smbayes._models.maximum import Maximum, maximise
from smbayes._models.sampling import draw
from smbayes._posterior.parameters import Parameters
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.prior import ModelPrior
from smbayes._posterior.structure import build_structure
from smbayes._priors import Prior
from smbayes._results.results import Results
from smbayes._samplers.control import Run
from smbayes._samplers.options import read_options
from smbayes._samplers.workers import Workers, one_blas_thread
from smbayes._typing import Floats
from smbayes.formula._grammar import EquationSpec, Formula, parse

_KEYWORDS = ["subset", "missing", "prior", "cov", "errors", "groups", "freq_weights"]


@dataclass(frozen=True)
class Written:
    """A formula that a constructor has written, with the arrays that it names.

    Attributes
    ----------
    labelled : bool
        False where the user gave plain arrays, and so gets plain arrays back.
    """

    specs: list[EquationSpec]
    text: Any
    variables: Mapping[str, Any] = field(default_factory=dict)
    labelled: bool = True


class System:
    """Equations with correlated normal errors, and outcomes of any kind.

    Parameters
    ----------
    formula : str, list or dict
        Equations of the form ``[label:] outcome ~ terms [if condition]``, separated by ``|``. A
        list of equations, or a dict from label to equation, does as well.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of arrays. It is never changed.
    subset : array_like, optional
        The rows to use, as a boolean for each row or as index labels.
    missing : {"drop", "raise"}
        What to do with a row that lacks a regressor where its equation applies. Dropped rows
        are counted in the summary.
    prior : Prior, optional
        Whatever it leaves out keeps the unit-free default.
    cov : {"unstructured", "independent"} or list of tuple
        Which errors may correlate. A list holds the pairs of labels that may.
    errors : {"normal"}
        The distribution of the errors.
    groups : None
        Reserved for a panel's unit column. Any other value raises.
    freq_weights : str or array_like, optional
        How many identical observations each row stands for.

    Attributes
    ----------
    formula : str, list or dict
        The formula as given.
    labels : list of str
        The equations' labels.
    prior : object
        The prior in force. Printing it shows the defaults too.

    Raises
    ------
    InputError
        For a fault in the formula, an argument or the data.
    """

    def __init__(
        self,
        formula: Formula | Written,
        data: Any,
        subset: Any = None,
        *,
        missing: str = "drop",
        prior: Prior | None = None,
        cov: Any = "unstructured",
        errors: str = "normal",
        groups: Any = None,
        freq_weights: Any = None,
        **unknown: Any,
    ) -> None:
        check_keywords(type(self).__name__, unknown, _KEYWORDS)
        _check_supported(missing, errors, groups)
        written = formula if isinstance(formula, Written) else Written(parse(formula), formula)
        self.formula, self._labelled = written.text, written.labelled
        with one_blas_thread:
            dataset = prepare(
                written.specs,
                Table(data),
                ChainMap(dict(written.variables), caller_scope()),  # type: ignore[arg-type]
                subset=subset,
                freq_weights=freq_weights,
                drop_missing=missing == "drop",
            )
            structure = build_structure(dataset, cov)
            self._identification = identification_notes(dataset, structure.correlated)
            parameters = Parameters(dataset, structure)
            self.labels = dataset.labels
            self.prior = ModelPrior(prior, parameters, self.labels)
        self._posterior = Posterior(dataset, parameters, self.prior)
        issue(dataset.notes)

    @classmethod
    def from_formula(cls, formula: Formula, data: Any, subset: Any = None, **options: Any) -> Self:
        """Build the model from a formula. The arguments are those of the class."""
        return cls(formula, data, subset, **options)

    def __repr__(self) -> str:
        equations = " | ".join(str(equation.spec) for equation in self._posterior.data.equations)
        return f"<smbayes.{type(self).__name__}: {equations}; {self.nobs:,} observations>"

    @property
    def nobs(self) -> int:
        """The number of rows in any equation, or the sum of their frequency weights."""
        return self._posterior.data.nobs

    @property
    def endog_names(self) -> str:
        """The equation's label, or the labels of a system joined by commas."""
        return ", ".join(self.labels)

    @cached_property
    def _fit_notes(self) -> list[Note]:
        """The faults that bear on estimates, so that every fit warns of them."""
        separation = map(separation_note, self._posterior.data.equations)
        return [*self._identification, *filter(None, separation)]

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._posterior)

    @cached_property
    def _maximum(self) -> Maximum:
        """The maximum likelihood estimate, which a posterior needs only for `llf`."""
        with Workers() as workers:
            return self._maximise(None, None, workers)

    def _maximise(self, start: Floats | None, rounds: int | None, workers: Workers) -> Maximum:
        surface = Surface(self._posterior, self._likelihood, with_prior=False)
        found = maximise(surface, start, rounds, workers)
        # Under separation the search ends where the likelihood has all but stopped rising.
        separated = any(note.category is PerfectSeparationWarning for note in self._fit_notes)
        return replace(found, converged=False) if separated else found

    def loglike(self, params: Any) -> float:
        """Return the log likelihood.

        Parameters
        ----------
        params : array_like
            Parameters as the results report them, in the same order or by name.
        """
        with one_blas_thread, np.errstate(all="ignore"):
            return float(self._likelihood(*self._unpack(params))[0])

    def loglikeobs(self, params: Any) -> np.ndarray:
        """Return each row's term of the log likelihood, times its frequency weight.

        Parameters
        ----------
        params : array_like
            Parameters as the results report them, in the same order or by name.
        """
        weights = self._posterior.data.weights
        with one_blas_thread, np.errstate(all="ignore"):
            terms = self._likelihood.by_row(*self._unpack(params))[0]
        return terms if weights is None else terms * weights

    def _unpack(self, params: Any) -> tuple[Floats, Floats]:
        parameters = self._posterior.parameters
        working = read_params("params", params, parameters)[None]
        return working[:, : parameters.locations].copy(), parameters.covariance(working)

    def fit(
        self,
        start_params: Any = None,
        method: str = "auto",
        maxiter: int | None = None,
        full_output: bool = True,
        disp: bool | None = None,
        callback: Callable[[np.ndarray], Any] | None = None,
        *,
        ess: float = 1000,
        draws: int | None = None,
        burn: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        n_jobs: int | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        **optimiser: Any,
    ) -> Results:
        """Draw from the posterior, or maximise the likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            Where the Gibbs chains start, or one more place to search for modes from. They are in
            the order of `params`, or named.
        method : {"auto", "tailored", "gibbs", "mle"}
            "auto" chooses or combines samplers, and "mle" is maximum likelihood. The names of
            statsmodels' optimisers mean "auto".
        maxiter : int, optional
            The most Hessians in each climb under "mle". It never shortens sampling.
        full_output : bool
            Accepted for statsmodels scripts. The results are always full.
        disp : bool, optional
            False hides the progress bar, which appears on stderr after two seconds.
        callback : callable, optional
            Called with the current estimates after each round of work.
        ess : float
            Sampling goes on until every parameter has this bulk effective sample size and an
            R-hat below 1.01, or a cap is reached.
        draws : int, optional
            The draws to keep from each chain. This fixes the length of the run.
        burn : int, optional
            The draws to discard from the start of each chain.
        chains : int
            The number of chains.
        seed : int, optional
            The same seed gives the same draws at any `n_jobs`. Without one, fresh entropy is
            drawn and kept in the results' `seed`.
        n_jobs : int, optional
            The number of threads. The default is every core.
        cov_type : {"nonrobust"}
            The kind of standard errors.
        cov_kwds : dict, optional
            Options of `cov_type`.
        **optimiser
            Settings of statsmodels' optimisers, such as `tol`, which have no effect here.

        Returns
        -------
        Results

        Warns
        -----
        ConvergenceWarning
            If the targets are not met. `converged` is then False.
        """
        method = read_method(method, maxiter, optimiser)
        check_choice("cov_type", cov_type, ["nonrobust"])
        if cov_kwds:
            raise InputError("cov_kwds has no use with cov_type='nonrobust'. Remove it.")
        options = read_options(
            ess=ess,
            draws=draws,
            burn=burn,
            chains=chains,
            seed=seed,
            n_jobs=n_jobs,
            disp=disp,
            callback=callback,
        )
        if method == "mle":
            check_no_sampling(options)
        with Workers(options.threads, options.show_progress) as workers:
            start = None
            if start_params is not None:
                start = read_params("start_params", start_params, self._posterior.parameters)
            issue(self._fit_notes)
            found: Maximum | Run
            if method == "mle":
                found = self._maximise(start, maxiter, workers)
                if callback is not None:
                    callback(found.params.copy())
            else:
                found = draw(self._posterior, method, start, options, workers)
        issue(found.notes)
        return Results(self, found)


def _check_supported(missing: Any, errors: Any, groups: Any) -> None:
    waiting = {
        "missing='impute'": isinstance(missing, str) and missing == "impute",
        f"errors={errors!r}": isinstance(errors, str) and errors in ("t", "mixture"),
        "groups=": groups is not None,
    }
    for option, asked in waiting.items():
        if asked:
            raise InputError(f"{option} is not supported yet. Leave it out.")
    check_choice("missing", missing, ["drop", "raise", "none"])
    check_choice("errors", errors, ["normal"])
