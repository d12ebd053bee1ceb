"""The outermost level of a file: which parts of each kind of fit it holds, under which keys."""

from typing import Any

from smbayes._estimation.custom import CustomPosterior, FittedCustom
from smbayes._estimation.families import FittedFamily
from smbayes._estimation.fitted import FittedModel
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.instrumental import IVModel
from smbayes._estimation.system import Stored, SystemModel
from smbayes._storage.consistency import check_parameters
from smbayes._storage.families import FAMILIES


def to_parts(fitted: FittedModel) -> dict[str, Any]:
    """Return the parts that a file holds."""
    if isinstance(fitted, FittedCustom):
        return {"class": "Custom", "model": fitted.posterior.density, "fit": fitted.fit}
    if isinstance(fitted, FittedFamily):
        parts = {
            "class": fitted.summary_info.family,
            "fit": fitted.fit,
            "card": fitted.summary_info,
        }
        return parts | {"model": fitted.family_spec, "latent": fitted.latent}
    assert isinstance(fitted, FittedSystem)
    system, stored = fitted.system, fitted.system.to_store()
    model = {
        "labelled": system.labelled,
        "cov": system.cov,
        "stated": system.stated_prior,
        "outline": stored.spec,
        "links": stored.dependencies,
        "fit_notes": stored.notes,
        "formula": system.formula,
        "prior": stored.prior,
        "data": system.dataset,
    }
    figures = {"llf": stored.llf, "llnull": stored.llnull}
    model |= {name: value for name, value in figures.items() if value is not None}
    return {
        "class": system.constructor,
        "model": model,
        "fit": fitted.fit,
        "equation": fitted.equation,
    }


def from_parts(parts: dict[str, Any]) -> FittedModel:
    """Return the record of the parts that `to_parts` gave."""
    kind, model, fit = parts["class"], parts["model"], parts["fit"]
    if kind == "Custom":
        return FittedCustom(fit, CustomPosterior(model))
    if kind in FAMILIES:
        return FittedFamily(fit, model, parts["card"], parts["latent"])
    stored = Stored(
        spec=model["outline"],
        dependencies=model["links"],
        notes=model["fit_notes"],
        prior=model["prior"],
        llf=model.get("llf"),
        llnull=model.get("llnull"),
    )
    system = (IVModel if kind == "IV" else SystemModel)(
        constructor=kind,
        formula=model["formula"],
        labelled=model["labelled"],
        cov=model["cov"],
        stated_prior=model["stated"],
        dataset=model["data"],
        stored=stored,
        constraints=stored.spec.constraints,
    )
    if system.dataset is not None:
        check_parameters(system.spec, fit, system.posterior.parameters)
    return FittedSystem(fit, system, parts["equation"])
