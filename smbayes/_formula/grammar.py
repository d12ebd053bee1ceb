"""From a formula to its equations, without looking at any data.

::

    system   := equation { "|" equation }
    equation := [ label ":" ] outcome "~" terms [ "if" condition ]
"""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from smbayes import _limits
from smbayes._errors import InputError, listing, suggest
from smbayes._formula.scanner import Span, scan
from smbayes._formula.terms import Terms, called, is_callers, parse_python, parse_terms
from smbayes._outcomes.kind import OutcomeKind
from smbayes._outcomes.registry import KINDS, RESERVED

Formula: TypeAlias = str | Sequence[str] | Mapping[str, str]

_LIMIT_NAMES = {"left": "lower", "ll": "lower", "right": "upper", "ul": "upper"}  # in R and Stata


@dataclass(frozen=True)
class OutcomeSpec:
    """The left-hand side. `kind` is None where the data are to decide it.

    `otherwise` is its reading as a kind, where it is read as a call to a function of the caller's.
    """

    kind: OutcomeKind | None
    arguments: Mapping[str, str]
    otherwise: "OutcomeSpec | None" = None

    @property
    def values(self) -> list[str]:
        """The expressions that hold the observations: one, or an interval's two."""
        return [code for name, code in self.arguments.items() if name not in self._options]

    @property
    def censored(self) -> bool:
        """Whether it names a kind that has censoring limits."""
        return self.kind is not None and self.kind.has_limits

    @property
    def _options(self) -> tuple[str, ...]:
        return self.kind.options if self.kind else ()

    def __str__(self) -> str:
        limits = [
            f"{name}={self.arguments[name]}" for name in self._options if name in self.arguments
        ]
        inside = ", ".join(self.values + limits)
        return f"{self.kind}({inside})" if self.kind else inside


@dataclass(frozen=True)
class EquationSpec:
    """One equation as it was written."""

    label: str | None
    outcome: OutcomeSpec
    terms: Terms
    condition: str | None

    def __str__(self) -> str:
        label = f"{self.label}: " if self.label else ""
        condition = f" if {self.condition}" if self.condition else ""
        return f"{label}{self.outcome} ~ {self.terms.text}{condition}"


def parse(formula: Formula) -> list[EquationSpec]:
    """Read a formula string, a list of equations, or a dict from label to equation."""
    pieces = _pieces(formula)
    if len(pieces) > _limits.EQUATIONS:
        raise InputError(f"{len(pieces)} equations are above the limit of {_limits.EQUATIONS}.")
    specs: list[EquationSpec] = []
    for label, span in pieces:
        spec = _parse_equation(span, label, specs[-1].terms if specs else None)
        if spec.label and spec.label in (other.label for other in specs):
            raise span.error(f"the label '{spec.label}' is used twice. Give each equation its own.")
        specs.append(spec)
    return specs


def _pieces(formula: Formula) -> list[tuple[str | None, Span]]:
    labelled: list[tuple[str | None, str]]
    if isinstance(formula, Mapping):
        if not all(isinstance(label, str) and label.strip() for label in formula):
            raise InputError(f"Labels must be text that is not empty, not {listing(formula)}.")
        labelled = list(formula.items())
    else:
        texts = formula if isinstance(formula, list | tuple) else [formula]
        labelled = [(None, text) for text in texts]  # type: ignore[misc]
    if not labelled or not all(isinstance(text, str) for _, text in labelled):
        raise InputError(
            "The formula must be a string such as 'y ~ x', a list of such equations, or a dict "
            f"from label to equation; this {type(formula).__name__} is none of them."
        )
    pieces = []
    for label, text in labelled:
        spans = scan(text).split(r"\|")
        if label is not None and len(spans) > 1:
            raise spans[1].error(f"the entry '{label}' must hold one equation, without '|'.")
        pieces += [(label, span) for span in spans]
    return pieces


def _parse_equation(span: Span, label: str | None, previous: Terms | None) -> EquationSpec:
    if not span.text:
        raise span.error(
            "an equation is missing. Write 'y ~ x', with one '|' between equations, and 'or' "
            "between the parts of a condition."
        )
    sides = span.split("~")
    if len(sides) == 1 and previous and re.fullmatch(r"\w+( *\+ *\w+)*", span.text):
        first = span.text.split("+")[0].strip()
        raise span.error(
            f"this equation has no '~', and '|' separates equations. For fixed effects, add "
            f"C({first}) to the terms, or absorb({first}). For instruments, use "
            f"smb.iv('y ~ w + [x ~ {first}]'). A condition joins its parts with 'or'."
        )
    if len(sides) == 1:
        raise span.error(
            "this equation has no '~'. Write 'y ~ x'. Since '|' separates equations, a condition "
            "joins its parts with 'or'."
        )
    if len(sides) > 2:
        raise span.error(
            "an equation has one '~'. Separate equations with '|'. Write '!=' for unequal, and "
            "negate with 'not', as in 'if not s' or the term I(not s).",
            span.find("~")[1].start() - span.start,
        )
    *labels, outcome = sides[0].split(":")
    if labels:
        if label is not None or len(labels) > 1:
            raise labels[-1].error("this equation already has a label. Keep one.")
        label = labels[0].text
        if not label.isidentifier():
            raise labels[0].error(
                "a label is one word, as in 'wage: y ~ x'. For other labels, pass a dict from "
                "label to equation."
            )
    terms, *conditions = sides[1].split(r"\bif\b")
    if len(conditions) > 1:
        raise conditions[1].error("an equation has one 'if'. Join conditions with 'and'.")
    for condition in conditions:
        if not condition.text:
            raise condition.error("a condition must follow 'if', as in 'if s == 1'.")
        parse_python(condition)
    return EquationSpec(
        label,
        _parse_outcome(outcome),
        parse_terms(terms, previous),
        conditions[0].text if conditions else None,
    )


def _parse_outcome(span: Span) -> OutcomeSpec:
    if not span.text:
        raise span.error("an outcome must stand before '~'.")
    for keyword in span.find(r"\bif\b"):
        raise span.error("'if' follows the terms: 'y ~ x if s == 1'.", keyword.start() - span.start)
    tree = parse_python(span)
    if isinstance(tree, ast.Tuple | ast.List) or (
        isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add)
    ):
        raise span.error(
            "an equation has one outcome. Write 'a ~ x | b ~ ...' for two, or I(a + b) for a sum."
        )
    if (kind := KINDS.get(called(tree) or "")) is None:
        return OutcomeSpec(None, {"y": span.text})
    assert isinstance(tree, ast.Call)
    if kind.name in RESERVED or not is_callers(kind.name):
        return _parse_call(span, kind, tree)
    try:
        return OutcomeSpec(None, {"y": span.text}, _parse_call(span, kind, tree))
    except InputError:
        return OutcomeSpec(None, {"y": span.text})


def _parse_call(span: Span, kind: OutcomeKind, tree: ast.Call) -> OutcomeSpec:
    names = kind.arguments + kind.options
    usage = f"{kind}({', '.join(names)})"
    if len(tree.args) > len(names):
        raise span.error(f"there are too many arguments for {usage}.")
    given = dict(zip(names, tree.args, strict=False))
    for argument in tree.keywords:
        name = argument.arg or "**"
        if name not in names or name in given:
            problem = "is given twice" if name in given else "is not an argument"
            hint = "" if name in given else suggest(_LIMIT_NAMES.get(name, name), names)
            raise span.error(f"'{name}' {problem} in {usage}.{hint}", argument.col_offset)
        given[name] = argument.value
    for name in names:
        if name not in given and name not in kind.options:
            raise span.error(f"'{name}' is missing from {usage}.")
    return OutcomeSpec(kind, {name: ast.unparse(given[name]) for name in names if name in given})
