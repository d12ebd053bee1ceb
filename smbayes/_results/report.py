"""A system's regression table."""

from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.describe import KINDS
from smbayes._effects.outline import Outline
from smbayes._errors import InputError
from smbayes._results.inference import Inference
from smbayes._results.summary import Summary
from smbayes._results.table import Block
from smbayes._samplers.control import Run

TAIL = "P(tail) is twice the smaller posterior probability on either side of 0."


def run_facts(run: Run) -> list[tuple[str, str]]:
    """Return the header's lines on the sampler."""
    thinned = f", 1 in {run.thin}" if run.thin > 1 else ""
    return [
        ("Sampler:", run.sampler),
        ("Draws:", f"{run.draws.shape[0]} x {run.draws.shape[1]:,}{thinned}"),
        ("Least ESS:", f"{np.floor(run.ess.min()):,.0f}"),
        ("Largest R-hat:", f"{run.rhat.max():.3f}"),
        ("Converged:", str(run.converged)),
    ]


def system_summary(res: Any, yname: Any, xname: Any, title: Any, alpha: float) -> Summary:
    """Return the table of a `Results`."""
    model, found, outline = res._system, res._fit.found, res._system._outline
    recipes = [outline.recipes[j] for j in res._equations]
    kind = KINDS[recipes[0].kind] if len(recipes) == 1 else "System"
    left = [
        ("Dep. Variable:", yname or ", ".join(recipe.label for recipe in recipes)),
        ("Model:", kind if len(recipes) == 1 else f"{len(recipes)} equations"),
        ("No. Observations:", f"{res.nobs:,}"),
        ("Rows dropped:", f"{outline.dropped:,}"),
    ]
    sentences = [note.text for note in (*found.notes, *model._fit_notes)] + outline.sentences
    if isinstance(found, Run):
        left, right = [*left, ("Prior:", model.prior.source)], run_facts(found)
        sentences += [note.text for note in model.prior.notes] + [TAIL]
    else:
        figures = {"Log-Likelihood:": res.llf, "AIC:": res.aic, "BIC:": res.bic}
        left, right = [*left, ("Method:", "MLE")], [(k, f"{v:.3f}") for k, v in figures.items()]
        right += [("Covariance Type:", res.cov_type), ("Converged:", str(found.converged))]
        sentences += ["Maximum likelihood makes no use of the prior."] * (
            model.prior.source != "default"
        )
    title = title or f"{'Bayesian ' * isinstance(found, Run)}{kind} Regression Results"
    blocks = _blocks(outline, res._equations, res._inference, res._names, xname, alpha)
    return Summary(title, left, right, blocks, sentences)


def _blocks(
    outline: Outline,
    equations: list[int],
    inference: Inference,
    names: list[str],
    xname: Any,
    alpha: float,
) -> list[Block]:
    """Return a table for each equation, and one for the sigmas and correlations."""
    if xname is not None and len(xname) != len(names):
        raise InputError(f"xname must have a name for each of {len(names)} parameters.")
    names, parts, done = list(names), [], 0
    for recipe in (outline.recipes[j] for j in equations):
        short = recipe.names if recipe.discrete else recipe.names[:-1]
        names[done : done + len(short)] = short
        parts.append((recipe.caption, done, done + len(short)))
        done += len(short)
    sigmas = sum(not outline.recipes[j].discrete for j in equations)
    kinds = ["standard deviation" + "s" * (sigmas > 1)] * bool(sigmas)
    kinds += ["correlations"] * (done + sigmas < len(names))
    parts += [(f"Errors: {' and '.join(kinds)}", done, len(names))] * bool(kinds)
    names = names if xname is None else list(map(str, xname))
    return [
        inference.take(list(range(start, end))).block(
            caption, names[start:end], alpha, names[done : done + sigmas] * (start == done)
        )
        for caption, start, end in parts
    ]


def as_summary2(
    summary: Summary, inference: Inference, names: list[str], alpha: float, form: str
) -> Any:
    """Return the same facts in statsmodels' second layout, whose tables are frames."""
    from statsmodels.iolib import summary2  # slow to import

    ends = [f"[{alpha / 2}", f"{1 - alpha / 2}]"]
    values = [
        inference.mean,
        inference.sd,
        inference.ratio,
        inference.tail,
        inference.interval(alpha),
    ]
    table = pd.DataFrame(np.column_stack(values), names, ["Coef.", "Std.Err.", "z", "P>|z|", *ends])
    other = summary2.Summary()
    other.add_title(summary.tables[0].caption)
    other.add_array(np.array(summary.tables[0].rows), align="l")
    other.add_df(table, float_format=form)
    for sentence in summary._notes:
        other.add_text(sentence.replace("P(tail)", "P>|z|"))
    return other
