"""The joint draws of the parameters, paths and sigmas that a fit of convergence clubs keeps."""

from typing import NamedTuple

from smbayes._errors import InputError
from smbayes._estimation.families import FittedFamily
from smbayes._families.clubs.layout import Layout
from smbayes._typing import Floats


class Draws(NamedTuple):
    """Draws in working units, each along the first axis."""

    points: Floats  # the parameters, as the sampler records them
    paths: Floats
    sigmas: Floats
    typical: Floats
    last: Floats  # each unit's club in its last period


def joint_draws(fitted: FittedFamily, layout: Layout) -> Draws:
    """Return the draws, or raise if the fit was saved without them."""
    latent = fitted.latent
    if "points" not in latent:
        raise InputError(
            "This fit was saved by a release that kept too little for prediction, simulation and "
            "comparison. Refit it with smb.clubs."
        )
    paths, scales = (latent["paths"] - layout.location) / layout.scale, latent["scales"]
    return Draws(latent["points"], paths, scales[:, :-1], scales[:, -1], latent["last"])
