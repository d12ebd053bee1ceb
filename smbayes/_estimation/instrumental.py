"""An instrumental variables model: first stages, and then an outcome."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.clusters import Clustering
from smbayes._data.dataset import Dataset
from smbayes._data.instruments import Strength, linear_sources, strength
from smbayes._data.weak_instruments import kind_of_f, weakness
from smbayes._errors import InputError, Note, counted, listing
from smbayes._estimation.iv_tests.remark import remark
from smbayes._estimation.sampling import checked
from smbayes._estimation.system import FIXED_ONLY, SystemModel
from smbayes._posterior.jeffreys import Jeffreys, check_linear
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.prior import ModelPrior, PriorText
from smbayes._samplers.control import Run, check_storage, sample
from smbayes._samplers.independence import Analytic
from smbayes._samplers.options import RunOptions
from smbayes._typing import Floats
from smbayes._workers import Workers, one_blas_thread

_FIRST_STAGES = (
    "The first stages' figures allow for fixed coefficients, but for no other constraint."
)
_JEFFREYS = PriorText("Prior\n  all parameters  Jeffreys', which is improper", "Jeffreys", [])


class IVModel(SystemModel):
    """A system whose last equation is the outcome. Its `stated_prior` may be "jeffreys"."""

    @property
    def improper(self) -> bool:
        """Whether the prior is Jeffreys'."""
        return isinstance(self.stated_prior, str)

    @property
    def prior(self) -> ModelPrior | PriorText:
        """The prior in force, for printing."""
        return _JEFFREYS if self.improper else super().prior

    def checked(self) -> Self:
        """Return the model, or raise if it has too few instruments, or any system's faults."""
        with one_blas_thread:
            count, regressors = (
                first_stage_strength(self.estimated).instruments,
                self.data.labels[:-1],
            )
        if count < len(regressors):
            raise InputError(
                f"There {'is' if count == 1 else 'are'} {counted(count, 'instrument')} for "
                f"{listing(regressors)}, and each needs one. Add an instrument that is not among "
                "the controls." + (f" {FIXED_ONLY}" if self.constraints else "")
            )
        return super().checked()

    def _posterior_under(self, prior: Any) -> Posterior:
        if not self.improper:
            return super()._posterior_under(prior)
        if prior != "jeffreys":
            raise InputError(f"prior must be an smb.Prior or 'jeffreys', not {prior!r}.")
        check_linear(self.data)
        posterior = super()._posterior_under(None)  # for its parameters: that prior is never used
        free = posterior.parameters.structure.free
        among_first_stages = free[:-1, :-1] | np.eye(len(free) - 1, dtype=bool)
        if not among_first_stages.all() or free[-1, :-1].any() != free[-1, :-1].all():
            raise InputError(
                "Under prior='jeffreys', cov= can only set all of the outcome's correlations to "
                "zero. Remove it, or leave out prior=."
            )
        return posterior

    @cached_property
    def jeffreys(self) -> Jeffreys:
        """The posterior under Jeffreys' prior (Chao and Phillips 1998)."""
        return Jeffreys(self.data, not self.posterior.parameters.structure.free[-1].any())

    def sample(
        self, method: str, start: Floats | None, options: RunOptions, workers: Workers
    ) -> Run:
        """Return draws from the posterior. Jeffreys' prior has a sampler of its own."""
        if not self.improper:
            return super().sample(method, start, options, workers)
        parameters, rng = self.posterior.parameters, np.random.default_rng(options.seed)
        check_storage(options, parameters.size)
        sampler = Analytic(self.jeffreys.draw, options.chains, rng)
        run = checked(sample(sampler, np.asarray, parameters.names, options, workers), parameters)
        return replace(run, notes=(*run.notes, *self._quartiles(run)))

    def instruments(self, clustering: Clustering | None) -> tuple[list[Note], dict | None]:
        """Return the notes on the instruments' strength, and the table of first stages."""
        data = self.estimated
        found = first_stage_strength(data, clustering)
        spare = (clustering.df if clustering else None) or found.spare
        table: dict[str, Any] = {"f": found.f, "df_num": found.instruments, "df_denom": spare}
        table |= {"partial_r2": found.partial_r2, "conditional_f": found.conditional_f}
        table |= {"effective_f": found.effective_f} if clustering else {}
        notes = super().instruments(clustering)[0] + _strength_notes(data, found, spare, clustering)
        notes += [Note(_FIRST_STAGES)] if self.constraints else []
        return notes, {name: np.broadcast_to(v, found.f.shape).copy() for name, v in table.items()}

    def classical_notes(self, clustering: Clustering | None) -> list[Note]:
        """Return a note with the tests of exogeneity and of overidentifying restrictions."""
        return [] if self.constraints else remark(self.data, clustering)

    def exogenous(self) -> Self:
        """Return the model in which the outcome's error is unrelated to the first stages'."""
        pairs, last = self.posterior.parameters.structure.pairs, len(self.data.labels) - 1
        if all(last not in pair for pair in pairs):
            raise InputError("This model already takes its regressors as exogenous. Remove cov=.")
        cov = [(self.data.labels[j], self.data.labels[k]) for j, k in pairs if k != last]
        return self.variant(cov=cov)

    def widened(self, factor: float) -> Self:
        """Return the model whose direct effects have this many times their prior s.d."""
        first, last = (data := self.data).equations
        assert last.direct is not None
        priors = {name: replace(p, sd=factor * p.sd) for name, p in last.direct.priors.items()}
        last = replace(last, direct=replace(last.direct, priors=priors))
        return self.variant(dataset=replace(data, equations=[first, last]))

    def _quartiles(self, run: Run) -> list[Note]:
        """Return a note with medians and quartiles, which exist even where moments do not."""
        if not self.posterior.parameters.structure.free[-1].any():
            return []
        names, parts = self.posterior.parameters.names, []
        for place in self.slope_places():
            low, middle, high = np.quantile(run.draws[:, :, place], [0.25, 0.5, 0.75])
            parts.append(f"{names[place]} {middle:.4g} (quartiles {low:.4g} and {high:.4g})")
        text = (
            "Under Jeffreys' prior the outcome's coefficients have Cauchy tails, so with weak "
            f"instruments their means and s.d.s do not settle. Medians do: {'; '.join(parts)}."
        )
        return [Note(text)]

    def slope_places(self) -> list[int]:
        """Return the places among the parameters of the endogenous terms' coefficients."""
        *firsts, last = self.spec.equations
        names, terms = {first.modelled[0] for first in firsts}, last.coding.by_column()
        own = [at for at in range(last.design_width) if last.coding.sources(terms[at]) & names]
        return [last.positions[at] for at in own + [term.position for term in last.latent]]


def first_stage_strength(data: Dataset, clustering: Clustering | None = None) -> Strength:
    """Return the instruments' strength, where every equation but the last is a first stage."""
    firsts = list(range(len(data.equations) - 1))
    return strength(data, len(firsts), firsts, firsts, clustering)


def _strength_notes(
    data: Dataset, found: Strength, spare: int, clustering: Clustering | None
) -> list[Note]:
    """Return a sentence on each first stage. `spare` is its F's denominator degrees of freedom."""
    notes, last = [], len(data.equations) - 1
    for k, first in enumerate(data.equations[:-1]):
        linear = "" if first.outcome.kind.always_exact else " (as a linear regression)"
        figures = [f"{kind_of_f(clustering)}F({found.instruments}, {spare}) = {found.f[k]:.2f}"]
        if last > 1:
            figures.append(f"F given the other regressors = {found.conditional_f[k]:.2f}")
        if np.isnan(found.f[k]):
            figures = [f"the clusters are too few for an F of {found.instruments} instruments"]
        if clustering and found.instruments > 1:
            figures.append(f"effective F = {found.effective_f[k]:.2f}")
        figures.append(f"partial R-squared = {found.partial_r2[k]:.4f}")
        notes.append(Note(f"First stage of {first.label}{linear}: {', '.join(figures)}."))
        # A continuous or latent regressor gets its warning with those of any system.
        figure = weakness(found, k, found.conditional_f[k], clustering)
        if figure and k not in linear_sources(data, last):
            text = (
                f"The instruments for '{first.label}' are weak ({figure}), so its effect rests "
                "largely on the normality of the errors."
            )
            notes.append(Note(text, SpecificationWarning))
    return notes
