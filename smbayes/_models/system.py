"""The system of equations, which every constructor builds."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from smbayes._data.absorbing import with_projection
from smbayes._data.dataset import Dataset
from smbayes._data.mundlak import with_means
from smbayes._data.names import caller_scope
from smbayes._data.reading import prepare
from smbayes._data.survey_reading import Survey, stated_survey
from smbayes._data.table import Table
from smbayes._errors import Unavailable, check_choice, check_keywords, issue
from smbayes._estimation.constraining import read_constraints
from smbayes._estimation.cov_type import read_cov_type
from smbayes._estimation.fit import Fit, Maximum
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.fitting import FitRequest, fit_system
from smbayes._estimation.support import ERRORS, POINT_METHODS, Feature, option_features, require
from smbayes._estimation.system import SystemModel, data_features
from smbayes._estimation.twostep.covariance import for_two_steps
from smbayes._formula.grammar import EquationSpec, Formula, parse
from smbayes._likelihood.building import MAXIMUM
from smbayes._models.arguments import (
    check_no_sampling,
    check_no_search,
    read_method,
    read_params,
    read_use_t,
)
from smbayes._posterior.widening import with_widening
from smbayes._priors import Prior
from smbayes._results.counterpart import counterpart
from smbayes._results.restoring import restore
from smbayes._results.results import Results
from smbayes._results.views import StatsmodelsNames, frame_of
from smbayes._samplers.options import read_options
from smbayes._typing import Floats
from smbayes._workers import one_blas_thread

KEYWORDS = ["subset", "missing", "prior", "cov", "errors", "groups", "mundlak", "freq_weights"]
KEYWORDS += ["sampling_weights", "survey", "constraints"]
_SUBCLASSES: dict[str, type["System"]] = {}


@dataclass(frozen=True)
class GeneratedFormula:
    """A formula that a constructor has written, with the arrays that it names.

    Attributes
    ----------
    labelled : bool
        False where the user gave plain arrays, and so gets plain arrays back.
    together : bool
        Whether a row that lacks one outcome leaves every equation.
    """

    specs: list[EquationSpec]
    text: Any
    variables: Mapping[str, Any] = field(default_factory=dict)
    labelled: bool = True
    together: bool = False


class System(StatsmodelsNames):
    """Equations with correlated errors, and outcomes of any kind.

    Parameters
    ----------
    formula : str, list or dict
        Equations of the form ``[label:] outcome ~ terms [if condition]``, separated by ``|``. A
        list of equations, or a dict from label to equation, does as well.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of arrays. It is never changed.
    subset : array_like, optional
        The rows to use, as a boolean for each row or as index labels.
    missing : {"drop", "raise", "impute"}
        What to do with a row that lacks a regressor where its equation applies. Dropped rows
        are counted in the summary. "impute" models the regressor on the others.
    prior : Prior, optional
        Whatever it leaves out keeps the unit-free default.
    cov : {"unstructured", "independent"} or list of tuple
        Which errors may correlate. A list holds the pairs of labels that may.
    errors : {"normal", "t", "mixture"}
        Their distribution: normal, multivariate t, or a mixture of two normals.
    groups : str or array_like, optional
        A panel's units. Every equation then has a random intercept, correlated as `cov` allows.
    mundlak : bool or list of str
        Add the units' means of every exogenous regressor, or of those named.
    freq_weights : str or array_like, optional
        How many identical observations each row stands for.
    sampling_weights : str or array_like, optional
        One over each row's chance of being sampled, on any scale. The errors allow for them.
    survey : Survey, optional
        The weights with any strata, primary sampling units and finite population correction. Rows
        that `subset` or a missing value leaves out stay in the design.
    constraints : str, list of str or tuple, optional
        Linear equalities among the parameters, written as for `t_test`: ``"a.x = b.x, a.z = 0"``.
        The prior is conditioned on them. A sigma or a correlation can be fixed, or tied to another.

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

    _saved_as: ClassVar[str] = "System"
    _record: ClassVar[type[SystemModel]] = SystemModel
    _results: ClassVar[type[Results]] = Results

    def __init_subclass__(cls, saved_as: str | None = None, **options: Any) -> None:
        """Give a class its name in saved files. One without a name is saved as its parent."""
        super().__init_subclass__(**options)
        if saved_as is not None:
            cls._saved_as, _SUBCLASSES[saved_as] = saved_as, cls

    def __init__(
        self,
        formula: Formula | GeneratedFormula,
        data: Any,
        subset: Any = None,
        *,
        missing: str = "drop",
        prior: Prior | None = None,
        cov: Any = "unstructured",
        errors: str = "normal",
        groups: Any = None,
        mundlak: Any = False,
        freq_weights: Any = None,
        sampling_weights: Any = None,
        survey: Survey | None = None,
        constraints: Any = None,
        **unknown: Any,
    ) -> None:
        check_keywords(type(self).__name__, unknown, KEYWORDS)
        check_choice("missing", missing, ["drop", "raise", "impute", "none"])
        check_choice("errors", errors, ["normal", *ERRORS])
        require(option_features(errors, panel=groups is not None, imputed=missing == "impute"))
        generated = (
            formula
            if isinstance(formula, GeneratedFormula)
            else GeneratedFormula(parse(formula), formula)
        )
        table = Table(data)
        with one_blas_thread:
            dataset = prepare(
                generated.specs,
                table,
                ChainMap(dict(generated.variables), caller_scope()),  # type: ignore[arg-type]
                subset=subset,
                freq_weights=freq_weights,
                missing=missing,
                groups=groups,
                together=generated.together,
                survey=stated_survey(survey, sampling_weights, freq_weights),
            )
            dataset = self._completed(replace(dataset, errors=errors))
            if dataset.absorbs:
                stated = {Feature.CONSTRAINTS} if constraints is not None else set()
                require({Feature.ABSORB, *stated, *data_features(dataset)})
                dataset = with_projection(dataset)
            dataset = dataset if mundlak is False else with_means(dataset, mundlak, table.frame)
            dataset = with_widening(dataset)
            if constraints is not None:
                constraints, notes = read_constraints(constraints, dataset, cov)
                dataset = replace(dataset, notes=[*dataset.notes, *notes])
        system = self._record(
            self._saved_as,
            generated.text,
            generated.labelled,
            cov,
            prior,
            dataset,
            constraints=constraints,
        )
        self._adopt(system.checked(), table.frame)
        issue(dataset.notes)

    def _completed(self, data: Dataset) -> Dataset:
        """Return the data with whatever a constructor adds to its formula."""
        return data

    def _adopt(self, system: SystemModel, frame: Any) -> None:
        self._system, self._frame = system, frame
        self.formula, self.prior = system.formula, system.prior
        self.labels = system.dataset.labels if system.dataset else system.spec.labels

    def __getstate__(self) -> SystemModel:
        """Return the record, which lacks the columns that the formula does not read."""
        return self._system

    def __setstate__(self, system: SystemModel) -> None:
        data = system.dataset
        self._adopt(system, data and frame_of(data.columns, data.index))

    @classmethod
    def from_formula(cls, formula: Formula, data: Any, subset: Any = None, **options: Any) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset, **options
            As in `System`.
        """
        return cls(formula, data, subset, **options)

    def __repr__(self) -> str:
        data = self._system.dataset
        equations = [equation.text for equation in data.equations] if data else self.labels
        return (
            f"<smbayes.{type(self).__name__}: {' | '.join(equations)}; {self.nobs:,} observations>"
        )

    @property
    def nobs(self) -> int:
        """The number of rows in any equation, or the sum of their frequency weights."""
        return self._system.spec.nobs

    @property
    def _subject(self) -> tuple[SystemModel, None]:
        return self._system, None

    @property
    def _given_frame(self) -> Any:
        return self._frame

    def loglike(self, params: Any) -> float:
        """Return the log likelihood, also where the parameters break any constraints.

        Parameters
        ----------
        params : array_like
            Parameters as the results report them, in the same order or by name.
        """
        with one_blas_thread, np.errstate(all="ignore"):
            point = self._unpack(params)
            return float(self._system.likelihood.refined(*point, MAXIMUM)(*point)[0])

    def loglikeobs(self, params: Any) -> np.ndarray:
        """Return each row's term of the log likelihood, times its weight.

        In a panel the terms are those of the units, in sorted order.

        Parameters
        ----------
        params : array_like
            Parameters as the results report them, in the same order or by name.
        """
        data = self._system.posterior.data
        with one_blas_thread, np.errstate(all="ignore"):
            point = self._unpack(params)
            terms = self._system.likelihood.refined(*point, MAXIMUM).by_row(*point)[0]
        return np.asarray(terms * data.independent[1].multiplier)

    def _unpack(self, params: Any) -> tuple[Floats, Floats]:
        self._system.require(Feature.LOGLIKE)
        return self._system.posterior.parameters.split(self._read("params", params))

    def _own_params(self, argument: str, given: Any) -> Any:
        """Return the model's own parameters, from those that its results show."""
        return given

    def _read(self, argument: str, given: Any) -> Floats:
        return read_params(argument, self._own_params(argument, given), self._system.posterior)

    def predict(self, params: Any, exog: Any = None, **options: Any) -> np.ndarray:
        """Return the predictions at some parameters, as statsmodels' models do.

        Parameters
        ----------
        params : array_like
            Parameters as the results report them, in the same order or by name.
        exog : array_like, optional
            Rows of one equation's design matrix. The default is the estimation data.
        **options
            As in the results' `predict`, such as `which`, `offset` and `exposure`.
        """
        values = self._read("params", params)[0]
        point = Maximum(values, np.zeros((len(values),) * 2), np.nan, 0, True, ())
        at = self._results(FittedSystem(Fit(point, "nonrobust", 1, False), self._system), self)
        return np.asarray(at.predict(exog, **{"transform": False, **options}))

    def _derivative(self, member: str, params: Any) -> np.ndarray:
        if self._system.spec.is_regression:
            raise Unavailable(f"{member} is for one probit, logit or count equation.")
        theirs = counterpart(self._system, member)
        return np.asarray(getattr(theirs, member)(self._read("params", params)[0]))

    def score(self, params: Any) -> np.ndarray:
        """Return the gradient of a plain probit's, logit's or count's log likelihood.

        Parameters
        ----------
        params : array_like
            As in `loglike`.
        """
        return self._derivative("score", params)

    def score_obs(self, params: Any) -> np.ndarray:
        """Return each row's term of `score`.

        Parameters
        ----------
        params : array_like
            As in `loglike`.
        """
        return self._derivative("score_obs", params)

    def hessian(self, params: Any) -> np.ndarray:
        """Return the derivatives of `score`.

        Parameters
        ----------
        params : array_like
            As in `loglike`.
        """
        return self._derivative("hessian", params)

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
        use_t: bool | None = None,
        **optimiser: Any,
    ) -> Results:
        """Draw from the posterior, or maximise the likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            Where the Gibbs chains start, or one more place to search for modes from. They are in
            the order of `params`, or named, and are moved to obey any constraints.
        method : {"auto", "tailored", "armh", "gibbs", "mle", "twostep"}
            "auto" chooses or combines samplers, "armh" is the tailored sampler with an
            accept-reject step, and "mle" is maximum likelihood. "twostep" is Heckman's estimator,
            a control function or two-stage least squares, as the system calls for. The names of
            statsmodels' optimisers mean "auto".
        maxiter : int, optional
            The most Hessians in each climb under "mle". It never shortens sampling.
        full_output : bool
            Accepted for statsmodels scripts. The results are always full.
        disp : bool, optional
            False hides the progress bar, which appears on stderr after two seconds, and the
            estimate of the time that a long fit will take.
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
            The same seed gives the same draws or replicates at any `n_jobs`. Without one, fresh
            entropy is drawn and kept in the results' `seed`.
        n_jobs : int, optional
            The number of threads, or of the bootstrap's workers. The default is every core.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "HAC", "cluster", "bootstrap"}
            In any letter case. The robust ones give sandwich errors under "mle", and otherwise
            stretch the draws by the ratio of the sandwich to the inverse Hessian. "HC2" and "HC3"
            are for a linear regression.
        cov_kwds : dict, optional
            For "cluster": `groups`, as one or two columns or their names, and `use_correction`.
            For "HAC": `maxlags`, `kernel` ("bartlett" or "uniform") and `use_correction`.
            For "bootstrap", which is not for posteriors: `reps` (999), and any one-way `groups`.
        use_t : bool, optional
            Under "mle", test with Student's t. A linear regression then also divides by n - k,
            and so has the errors of least squares.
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
        posterior = self._system.posterior
        robust = read_cov_type(
            cov_type, cov_kwds, posterior.data, self._frame, self._system.spec.counted
        )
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
        use_t = read_use_t(use_t, method)
        if use_t is None and robust is not None and robust.design_df:
            use_t = method in POINT_METHODS
        if method in POINT_METHODS:
            check_no_sampling(options, method)
        if method == "twostep":
            check_no_search(start_params=start_params, maxiter=maxiter)
            robust = for_two_steps(robust, cov_kwds, posterior.data, bool(use_t))
        start = None if start_params is None else self._read("start_params", start_params)
        request = FitRequest(options, n_jobs, method, start, maxiter, robust, bool(use_t))
        return self._results(FittedSystem(fit_system(self._system, request), self._system), self)


@restore.register
def _restore(fitted: FittedSystem, like: Any = None) -> Results:
    kind: Any = type(like) if like else {"System": System, **_SUBCLASSES}[fitted.system.constructor]
    model = kind.__new__(kind)
    model.__setstate__(fitted.system)
    return kind._results(fitted, model)
