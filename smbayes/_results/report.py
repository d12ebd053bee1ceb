"""A system's regression table."""

from typing import Any

import numpy as np

from smbayes._data.survey import DesignFacts
from smbayes._effects.system_spec import EquationInfo, SystemSpec
from smbayes._errors import InputError, holding_warnings
from smbayes._estimation.fit import CONTROL, LEAST_SQUARES, SELECTION
from smbayes._estimation.fitted_system import FittedSystem, ranges
from smbayes._estimation.shown import LOG_GAPS
from smbayes._estimation.small_samples import BY_DEGREES
from smbayes._posterior.parameters import BLOCKS
from smbayes._samplers.control import Run
from smbayes._tables.folding import folded
from smbayes._tables.inference import Inference
from smbayes._tables.ratios import NO_RATIOS, check_eform, ratio_block, ratio_note
from smbayes._tables.summary import TAIL, Summary
from smbayes._tables.table import Block

Fact = tuple[str, str]
_METHODS = {
    None: "MLE",
    SELECTION: "Heckman two-step",
    CONTROL: "Control function",
    LEAST_SQUARES: "2SLS",
}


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


def _design_facts(design: DesignFacts, df: int | None) -> tuple[list[Fact], list[Fact]]:
    """Return the header's lines on a survey, for its left and its right side."""
    size = design.population
    left = (
        []
        if size is None
        else [("Population size:", f"{size:,.0f}" if size > 100 else f"{size:.4g}")]
    )
    if df is None:
        return left, []
    return left, [
        ("No. Strata:", f"{design.strata:,}"),
        ("No. PSUs:", f"{design.psus:,}"),
        ("Design df:", f"{df:,}"),
    ]


def _regression_facts(res: Any, *, tested: bool) -> list[Fact]:
    facts = {"R-squared:": f"{res.rsquared:.3f}", "Adj. R-squared:": f"{res.rsquared_adj:.3f}"}
    with holding_warnings():
        if tested and np.isfinite(res.fvalue):
            facts["F-statistic:"] = f"{res.fvalue:.4g}"
            facts["Prob (F-statistic):"] = f"{res.f_pvalue:.3g}"
    return list(facts.items())


def system_summary(
    fitted: FittedSystem,
    res: Any,
    yname: Any,
    xname: Any,
    title: Any,
    alpha: float,
    indicate: Any,
    eform: bool,
) -> Summary:
    """Return the table of a fitted system. Its results `res` supply the public statistics."""
    model, found, spec = fitted.system, fitted.fit.found, fitted.spec
    estimates = fitted.shown
    equations = [spec.equations[j] for j in fitted.equations]
    kind = equations[0].kind.title if len(equations) == 1 else "System"
    left = [
        ("Dep. Variable:", yname or ", ".join(info.label for info in equations)),
        ("Model:", kind if len(equations) == 1 else f"{len(equations)} equations"),
        ("No. Observations:", f"{res.nobs:,}"),
        ("Rows dropped:", f"{spec.dropped:,}"),
    ]
    left += [("No. Groups:", f"{spec.groups[1]:,}")] if spec.groups else []
    sentences = [note.text for note in (*found.notes, *model.notes)] + spec.sentences
    if spec.constraints:
        left.append(("Constraints:", str(len(spec.constraints))))
        sentences.insert(0, f"The fit is constrained by {'; '.join(spec.constraints.texts)}.")
    sentences += [LOG_GAPS[0].upper() + LOG_GAPS[1:]] if fitted.shows_log_gaps else []
    if spec.is_panel and any(map(spec.error_sd, fitted.equations)):
        shares = res.variance_share()
        words = (
            f"{shares.effect[k]:.3f} (s.d. {shares.se[k]:.3f}) for {k}" for k in shares.se.index
        )
        sentences.append(f"{shares.title} is {', '.join(words)}.")
    sentences += [BLOCKS[own.kind].remark for own in spec.blocks if BLOCKS[own.kind].remark]
    if isinstance(found, Run):
        left, right = [*left, ("Prior:", model.prior.source)], run_facts(found)
        sentences += [note.text for note in model.prior.notes] + [TAIL]
    else:
        figures = (
            {}
            if spec.survey or spec.quasi or found.steps
            else {"Log-Likelihood:": res.llf, "AIC:": res.aic, "BIC:": res.bic}
        )
        left, right = (
            [*left, ("Method:", _METHODS[found.steps.form if found.steps else None])],
            [(k, f"{v:.3f}") for k, v in figures.items()],
        )
        right += [("Covariance Type:", res.cov_type), ("Converged:", str(found.converged))]
        if own := fitted.fit.replicates:
            right.append(("Replicates:", f"{len(own.values):,} of {own.reps:,}"))
        if (-1, 1) in map(ranges(spec).get, estimates.positions):
            sentences.append("A correlation's interval is built on its atanh, and its z is not.")
        if model.prior.source != "default":
            subject = "A two-step estimator" if found.steps else "Maximum likelihood"
            sentences.append(f"{subject} makes no use of the prior.")
    if fitted.hides_sigma:
        left = [(k, "Least squares" if k == "Method:" else v) for k, v in left]
        left += _regression_facts(res, tested=not isinstance(found, Run)) if model.dataset else []
        sentences = [text for text in sentences if text != BY_DEGREES]
    if spec.survey:
        first, second = _design_facts(spec.survey, fitted.fit.design_df)
        left, right = left + first, right + second
    title = title or f"{'Bayesian ' if isinstance(found, Run) else ''}{kind} Regression Results"
    blocks = _blocks(
        spec,
        fitted.equations,
        estimates.inference,
        dict(zip(estimates.positions, estimates.names, strict=True)),
        xname,
        alpha,
    )
    rows = [row for block in blocks for row in block.rows]
    for at in fitted.fixed:
        rows[at][2:] = ["(fixed)"] + [""] * (len(rows[at]) - 3)
    labels = [info.label for info in equations]
    if check_eform(eform):
        blocks, nouns = _with_ratios(blocks, equations, estimates.whole, alpha)
        sentences.insert(
            0, ratio_note(nouns, posterior=isinstance(found, Run), panel=spec.is_panel)
        )
    blocks = folded(blocks, indicate, labels)
    return Summary(title, left, right, blocks, sentences)


def _with_ratios(
    blocks: list[Block], equations: list[EquationInfo], whole: Inference, alpha: float
) -> tuple[list[Block], list[str]]:
    """Show the coefficients of logits and counts as ratios. Their cutpoints then stand apart."""
    if not (nouns := list(dict.fromkeys(info.kind.ratio for info in equations if info.kind.ratio))):
        raise InputError(NO_RATIOS)
    blocks, apart = list(blocks), []
    for at, info in ((at, info) for at, info in enumerate(equations) if info.kind.ratio):
        plain, own = blocks[at], whole.take(info.positions[: info.width])
        if cuts := plain.rows[info.width :]:
            apart.append(Block(f"Thresholds of {info.label}", plain.columns, cuts))
        slopes = Block(plain.caption, plain.columns, plain.rows[: info.width])
        blocks[at] = ratio_block(slopes, own, alpha, info.kind.ratio)
    return [*blocks[: len(equations)], *apart, *blocks[len(equations) :]], nouns


def _blocks(
    spec: SystemSpec,
    equations: list[int],
    inference: Inference,
    own: dict[int, str],
    xname: Any,
    alpha: float,
) -> list[Block]:
    """Return a table for each equation, for each block, and for the sigmas and correlations."""
    if xname is not None and len(xname) != len(own):
        raise InputError(f"xname must have a name for each of {len(own)} parameters.")
    names = [name for at, name in own.items() if at < len(spec.names)]
    parts, done = [], 0
    for info in (spec.equations[j] for j in equations):
        short = info.names if info.discrete else info.names[:-1]
        names[done : done + len(short)] = short
        parts.append((info.caption, done, done + len(short)))
        done += len(short)
    places, bounds = list(own), ranges(spec)
    positive = [at for at in range(done, len(names)) if bounds.get(places[at], (-1, 1))[0] >= 0]
    spread = "standard deviation"
    for layout in spec.blocks:
        spread = BLOCKS[layout.kind].spread or spread
        if size := sum(layout.start <= at < layout.places.stop for at in own):
            parts.append((BLOCKS[layout.kind].caption, done, done := done + size))
    sigmas = sum(at >= done for at in positive)
    kinds = [f"{spread}s" if sigmas > 1 else spread] if sigmas else []
    kinds += ["correlations"] if done + sigmas < len(names) else []
    parts += [(f"Errors: {' and '.join(kinds)}", done, len(names))] if kinds else []
    if added := list(own.values())[len(names) :]:
        parts.append(("Terms from the first step", len(names), len(own)))
    names = names + added if xname is None else list(map(str, xname))
    return [
        inference.take(list(range(start, end))).block(
            caption, names[start:end], alpha, [names[at] for at in positive if start <= at < end]
        )
        for caption, start, end in parts
    ]
