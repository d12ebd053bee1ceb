"""Telling the user of a second mode."""

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._errors import Note
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._posterior.error_distributions import TwoNormals
from smbayes._search.ascent import Mode

ANOTHER_MODE = "has another mode"
_MATTERS = 5.0  # log units below the best


def mode_notes(target: LogPosterior, modes: list[Mode], what: str) -> list[Note]:
    """Describe each mode after the first, with a warning if it is nearly as good."""
    if len(modes) < 2:
        return []
    names, pairs = target.parameters.names, len(target.parameters.structure.pairs)
    best, *others = target.report(np.array([mode.point for mode in modes]))
    # Modes differ in the shape of a mixture, or else in a correlation.
    shapes = [own.places for own in target.parameters.blocks.layouts if own.kind == TwoNormals.kind]
    shown, notes = np.arange(len(names))[shapes[0] if shapes else slice(-pairs, None)], []
    for mode, values in zip(modes[1:], others, strict=True):
        i = shown[abs(values - best)[shown].argmax()]
        gap = modes[0].height - mode.height
        text = (
            f"The {what} {ANOTHER_MODE}, at {names[i]} = {values[i]:.3f}. Its log is {gap:.2f} "
            f"below that of the highest, at {best[i]:.3f}."
        )
        if min(gap, modes[0].log_mass - mode.log_mass) > _MATTERS:
            notes.append(Note(f"{text} That is too low to matter."))
            continue
        advice = (
            "The draws cover both, so look at them and not only at means."
            if what == "posterior"
            else "These standard errors ignore it. A posterior would not."
        )
        notes.append(Note(f"{text} {advice}", SpecificationWarning))
    return notes
