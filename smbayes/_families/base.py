"""What the families' models share: `fit`, and chains of a compiled sweep."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from smbayes._data.describe import sample_notes
from smbayes._errors import InputError, check_choice, check_keywords, issue, listing
from smbayes._estimation.families import FamilySpec, FittedFamily, SummaryInfo
from smbayes._estimation.fit import Fit, Maximum
from smbayes._families.prior_conflict import prior_notes
from smbayes._families.priors import NormalPrior
from smbayes._families.reading import written_outcome
from smbayes._families.results import FamilyResults
from smbayes._forecast import FEWER_ROWS
from smbayes._posterior.prior import PriorText
from smbayes._samplers.control import Run, check_storage, sample
from smbayes._samplers.options import RunOptions, read_options
from smbayes._samplers.sweeps import Sweeps
from smbayes._typing import Floats
from smbayes._workers import Workers, one_blas_thread

FIT_KEYWORDS = ["method", "disp", "callback", "ess", "draws", "burn", "chains", "seed", "n_jobs"]
_LATENT_DRAWS, _FEWEST_LATENT_DRAWS, _LATENT_NUMBERS = 1000, 200, 2e7


class Chains(Sweeps):
    """Chains of ``kernel(rng, arrays, state, thin, out)``, a compiled Gibbs sweep.

    Each state has a `point`, the vector of parameters that is recorded. `arrays` holds the data and
    the prior, which the chains share.
    """

    efficiency = 0.1

    def __init__(
        self,
        kernel: Callable,
        arrays: Any,
        states: list[Any],
        generators: list[Generator],
        cost: float,
    ) -> None:
        self._kernel, self._arrays, self._generators = kernel, arrays, generators
        self.states, self.cost, self._shape = states, cost, (len(states), len(states[0].point))
        self._sweep(0, 1, np.empty((0, self._shape[1])))  # compiles here, where Ctrl-C is heard

    def _sweep(self, chain: int, thin: int, out: Floats) -> None:
        self._kernel(self._generators[chain], self._arrays, self.states[chain], thin, out)

    def others(self) -> dict[str, float]:
        """Return by name the R-hats of any latent variables that count in convergence."""
        return {}

    def stuck(self, rhat: float) -> bool:
        """Say whether more sweeps would not bring chains with this largest R-hat together."""
        return False


class Family:
    """A model with latent classes or states.

    Attributes
    ----------
    formula : str
        The formula as given.
    prior : object
        The prior in force. Printing it shows the defaults too.
    """

    _name: ClassVar[str]
    _results: ClassVar[type[FamilyResults]]
    prior: PriorText
    _summary_info: SummaryInfo

    def __init__(self, family_spec: FamilySpec) -> None:
        self._family_spec, self.formula = family_spec, family_spec.formula
        self._normals: list[NormalPrior] = []
        with one_blas_thread:
            self._build()
        if len(set(names := self._summary_info.names)) < len(names):
            twice = sorted({name for name in names if names.count(name) > 1})
            raise InputError(f"Two parameters would be called {listing(twice)}. Rename a column.")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._family_spec,)

    def __repr__(self) -> str:
        return f"<smbayes.{self._name}: {self.formula}; {self.nobs:,} observations>"

    @property
    def nobs(self) -> int:
        """The number of rows that are used."""
        return self._summary_info.nobs

    def _build(self) -> None:
        """Set `prior` and whatever the sampler needs, and call `_describe`.

        Set `_normals` too, for the warning that a prior has overruled the data.
        """
        raise NotImplementedError

    def _chains(self, generators: list[Generator], workers: Workers) -> Chains:
        raise NotImplementedError

    def _report(self, points: Floats) -> Floats:
        """Return the reported parameters of the states' points."""
        raise NotImplementedError

    def _latent(self, state: Any) -> dict[str, np.ndarray]:
        """Return what is kept of a state's latent variables."""
        return {}

    def _conclude(
        self, run: Run, latent: dict[str, np.ndarray]
    ) -> tuple[Run, SummaryInfo, dict[str, Any]]:
        """Return the run, summary info and latent draws, with anything that the draws add."""
        return run, self._summary_info, latent

    def _describe(
        self,
        title: str,
        facts: dict[str, Any],
        blocks: dict[str, list[str]],
        unsigned: list[str],
        notes: list[str],
    ) -> None:
        """Set the summary info. `blocks` holds the parameters' names by their table's caption."""
        data = self._family_spec.data
        if (written := written_outcome(self._family_spec.formula)) not in data.labels:
            notes = [f"The modelled outcome is {written}.", *notes]
        notes = [*notes, *(note.text for note in data.notes), *sample_notes(data, regimes=False)]
        facts = facts | {"Rows dropped": sum(data.dropped.values()), "Prior": self.prior.source}
        words = [(f"{k}:", f"{v:,}" if isinstance(v, int) else v) for k, v in facts.items()]
        tables = [(caption, names) for caption, names in blocks.items() if names]
        outcome = ", ".join(data.labels)
        self._summary_info = SummaryInfo(
            self._name, title, outcome, data.nobs, words, tables, unsigned, notes
        )

    def fit(
        self,
        *,
        method: str = "auto",
        disp: bool | None = None,
        callback: Callable | None = None,
        ess: float = 1000,
        draws: int | None = None,
        burn: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        n_jobs: int | None = None,
        **unknown: Any,
    ) -> Any:
        """Draw from the posterior.

        Parameters
        ----------
        method : {"auto", "gibbs"}
            Both mean the model's own sampler.
        disp : bool, optional
            False hides the progress bar.
        callback : callable, optional
            Called with the current estimates after each round of work.
        ess : float
            The effective sample size that every parameter should reach.
        draws, burn : int, optional
            The draws to keep from each chain, which fixes the length of the run, and to discard.
        chains : int
            The number of chains.
        seed : int, optional
            The seed of the random numbers.
        n_jobs : int, optional
            The number of threads. The default is every core.
        **unknown
            Any other keyword is an error.

        Returns
        -------
        FamilyResults
            The results, in the model's own subclass if it has one.
        """
        check_keywords("fit", unknown, FIT_KEYWORDS)
        check_choice("method", method, ["auto", "gibbs"])
        lengths = {"ess": ess, "draws": draws, "burn": burn, "chains": chains}
        return self._sample(
            read_options(**lengths, seed=seed, n_jobs=n_jobs, disp=disp, callback=callback)
        )

    def _sample(self, options: RunOptions) -> Any:
        names = self._summary_info.names
        check_storage(options, len(names))
        advice = [*options.advice, FEWER_ROWS]
        with Workers(options.threads, options.show_progress, advice) as workers:
            chains = self._chains(
                np.random.default_rng(options.seed).spawn(options.chains), workers
            )
            run = sample(chains, self._report, names, options, workers, watch=chains)
            run, summary_info, latent = self._conclude(run, self._collect(chains, run, workers))
        conflicts = prior_notes(self._normals, names, run, self.prior.source)
        run = replace(run, notes=(*run.notes, *conflicts))
        issue(run.notes)
        return self._finish(run, options, summary_info, latent)

    def _finish(
        self,
        found: Run | Maximum,
        options: RunOptions,
        summary_info: SummaryInfo,
        latent: dict[str, Any],
    ) -> Any:
        fit = Fit(found, "nonrobust", options.threads, options.show_progress)
        return self._results(FittedFamily(fit, self._family_spec, summary_info, latent), self)

    def _collect(self, chains: Chains, run: Run, workers: Workers) -> dict[str, np.ndarray]:
        """Run on for some draws of the latent variables, which are too many to keep throughout."""
        if not (size := sum(part.size for part in self._latent(chains.states[0]).values())):
            return {}
        count = np.clip(_LATENT_NUMBERS / size, _FEWEST_LATENT_DRAWS, _LATENT_DRAWS)
        count = min(int(count / len(chains.states)) + 1, run.draws.shape[1])
        thin, found = max(run.thin * run.draws.shape[1] // (5 * count), 1), []
        workers.stage("Latent variables", count * thin * len(chains.states))
        for _ in range(count):
            params = self._report(chains.advance(1, thin, workers)[:, 0])
            found += [
                {"params": own} | {k: v.copy() for k, v in self._latent(state).items()}
                for own, state in zip(params, chains.states, strict=True)
            ]
        return {name: np.array([each[name] for each in found]) for name in found[0]}
