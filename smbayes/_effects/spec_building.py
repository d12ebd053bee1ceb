"""Making a `SystemSpec` from a system's data and parameters."""

import re

import numpy as np

from smbayes._data.coding import Coding
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.describe import caption, endogeneity_notes, sample_notes
from smbayes._effects.system_spec import EquationInfo, SystemSpec
from smbayes._posterior.parameters import Parameters


def system_spec(data: Dataset, parameters: Parameters) -> SystemSpec:
    """Return the specification of a system, from its data and its parameters' layout."""
    equations = [
        EquationInfo(
            label=equation.label,
            kind=equation.outcome.kind,
            caption=caption(equation),
            count=equation.count(),
            coding=_coding(equation),
            has_constant=equation.basis.constant is not None,
            values=equation.values,
            limits=equation.limits,
            levels=equation.levels,
            choice=equation.choice,
            other_parameters=_other_parameters(data, parameters, j),
            states=equation.outcome.kind.states(equation.outcome, equation.levels),
            condition=equation.condition,
            modelled=equation.modelled,
            endogenous=sorted(equation.endogenous),
            selectors=sorted(equation.selectors),
            parents=[k for k in sorted(equation.selectors) if _is_parent(data, k, j)],
            names=parameters.short_names(j, equation.label),
            positions=parameters.positions(j),
            endogenous_terms=equation.endogenous_terms,
            products=tuple(equation.direct.products) if equation.direct else (),
            het=len(equation.het.design.names) if equation.het else 0,
            absorbed=equation.absorbed.factors if equation.absorbed else [],
            rank=equation.rank,
        )
        for j, equation in enumerate(data.equations)
    ]
    sentences = endogeneity_notes(data) + [note.text for note in data.notes] + sample_notes(data)
    pairs, dropped = parameters.structure.pairs, sum(data.dropped.values())
    choice_errors = [
        (data.owners[a], at) for a, at in parameters.sigma_position.items() if a >= len(equations)
    ]
    groups = (data.panel.name, len(data.panel.units)) if data.panel else None
    common = equations, parameters.names, pairs, data.filled, data.nobs, dropped, sentences
    return SystemSpec(
        *common,
        parameters.blocks.layouts,
        choice_errors,
        groups,
        data.means,
        survey=data.survey.facts if data.survey else None,
    )


def _other_parameters(data: Dataset, parameters: Parameters, j: int) -> dict[str, int]:
    errors, blocks, names = data.errors_of(j), parameters.blocks, parameters.names
    found = blocks.own(j)
    if len(errors) == 1:
        return {
            names[at] if n in parameters.equations[j].names else n: at for n, at in found.items()
        }
    places = [at for a in errors for at in blocks.own(a).values()]
    places += [parameters.sigma_position[a] for a in errors[1:] if a in parameters.sigma_position]
    ends = [(layout.pairs, layout.places.stop) for layout in blocks.layouts]
    for pairs, end in [*ends, (parameters.structure.pairs, len(names))]:
        places += [at for at, pair in enumerate(pairs, end - len(pairs)) if {*pair} <= {*errors}]
    return {
        re.sub(rf"(?<=[(,]){re.escape(data.labels[j])}\[(.*?)\](?=[,)])", r"\1", names[at]): at
        for at in places
    }


def _coding(equation: Equation) -> Coding:
    coding = (equation.absorbed and equation.absorbed.coding) or equation.design.coding
    if equation.het:
        return coding.joined(equation.het.design.coding)
    return coding.joined(equation.direct.coding) if equation.direct else coding


def _is_parent(data: Dataset, k: int, j: int) -> bool:
    """Say whether equation j has no row where k's outcome is 0, without a condition on it."""
    parent, child = data.equations[k], data.equations[j]
    named = child.condition is not None and parent.modelled[0] in child.condition.columns
    zeros = np.isinf(parent.outcome.lower)
    binary = parent.outcome.kind.has_zero and zeros.any()
    return bool(binary and not named and not child.member[parent.member][zeros].any())
