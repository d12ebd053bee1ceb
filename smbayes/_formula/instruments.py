"""linearmodels' notation for instruments, `y ~ w + [x ~ z]`, as a system of equations."""

import ast
import re
from collections.abc import Callable, Iterable
from dataclasses import replace

from smbayes._errors import InputError, listing
from smbayes._formula.grammar import EquationSpec, OutcomeSpec, parse
from smbayes._formula.scanner import Span, scan
from smbayes._formula.terms import Terms, called, is_callers, parse_terms
from smbayes._outcomes.registry import KINDS, RESERVED

_USAGE = "Write 'y ~ w + [x ~ z]', with the endogenous terms and their instruments in brackets."
Products = tuple[tuple[str, ...], ...]
Reads = Callable[[str], list[str]]  # from an expression to the data's columns in it


def first_stages(formula: str, reads: Reads) -> list[EquationSpec]:
    """Return a first stage for each endogenous variable, and then the outcome's equation."""
    rest, left, right = _parts(formula)
    outcome, *others = parse(rest)
    if others or outcome.terms.latent:
        raise InputError(f"iv takes one equation, with any latent() in brackets. {_USAGE}")
    endogenous, instruments = parse_terms(left, None), parse_terms(right, None)
    for span, terms in ((left, endogenous), (right, instruments)):
        if () not in terms.products or terms.offsets or terms.het:
            raise span.error(
                f"the intercept, offsets and het() belong outside the brackets. {_USAGE}"
            )
        if terms.absorbed:
            raise span.error("absorb() belongs outside the brackets, and applies to every stage.")
        if len(terms.products + terms.latent) < 2:
            raise span.error(
                f"each side of the brackets needs a term besides the intercept. {_USAGE}"
            )
    if instruments.latent:
        raise right.error("an instrument must be observed, so it cannot be latent().")
    controls, excluded = outcome.terms.products, instruments.products[1:]
    _check_sides(outcome, endogenous, excluded, reads)
    reader = _Endogenous(reads, {c for codes in excluded for code in codes for c in reads(code)})
    products = reader.read(
        endogenous, {c for own in controls if len(own) == 1 for c in reads(own[0])}
    )
    if twice := reader.instruments & {*reader.outcomes, *reads(outcome.outcome.values[0])[:1]}:
        raise InputError(
            f"{listing(sorted(twice))} is endogenous, so it cannot be an instrument. Remove the "
            "instruments that use it."
        )
    exogenous = [
        codes for codes in controls if not any(set(reads(c)) & set(reader.outcomes) for c in codes)
    ]
    first = _terms([*exogenous, *excluded], absorbed=outcome.terms.absorbed)
    stages = [EquationSpec(None, own, first, outcome.condition) for own in reader.outcomes.values()]
    own = outcome.terms
    last = _terms([*controls, *products], own.offsets, reader.latent, own.het, own.absorbed)
    return [*stages, replace(outcome, terms=last)]


def _check_sides(
    outcome: EquationSpec, endogenous: Terms, excluded: Products, reads: Reads
) -> None:
    """Refuse the exogenous terms that `*` puts on both sides, and show what is meant."""

    def columns(products: Iterable[tuple[str, ...]]) -> set[str]:
        return {name for codes in products for code in codes for name in reads(code)}

    # A kind, such as probit(d), is no function, and marks its term as endogenous.
    inside = [codes for codes in endogenous.products if codes]
    plain = [codes for codes in inside if not any(map(_has_kind, codes))]
    factors = [c for c in outcome.terms.products if len(c) == 1 and c[0].startswith("C(")]
    shared = columns([*excluded, *(codes for codes in factors if codes in plain)])
    alone = columns(codes for codes in plain if len(codes) == 1 and columns([codes]) <= shared)
    moved = [codes for codes in plain if set() < columns([codes]) <= alone]
    left = [":".join(codes) for codes in inside if codes not in moved]
    left += [f"latent({code})" for code in endogenous.latent]
    right = [":".join(codes) for codes in excluded if set(codes) not in map(set, moved)]
    if not (moved and left and right):
        return
    controls = [re.sub(r"^1\s*(\+\s*|$)", "", outcome.terms.text.strip())]
    controls += [":".join(codes) for codes in moved if codes not in outcome.terms.products]
    text = " + ".join([*filter(None, controls), f"[{' + '.join(left)} ~ {' + '.join(right)}]"])
    meant = replace(outcome, terms=replace(outcome.terms, text=text))
    raise InputError(
        f"{listing(':'.join(codes) for codes in moved)} cannot be both endogenous and exogenous. "
        f"What is exogenous goes outside the brackets, so write: {meant}\n"
        "Anything that is endogenous cannot be an instrument."
    )


def _names_a_kind(node: ast.AST) -> bool:
    name = called(node) or ""
    return name in RESERVED or (name in KINDS and not is_callers(name))


def _has_kind(code: str) -> bool:
    return any(_names_a_kind(node) for node in ast.walk(ast.parse(code, mode="eval")))


def _parts(formula: str) -> tuple[str, Span, Span]:
    """Return the formula without its brackets, and their two sides."""
    if not isinstance(formula, str):
        raise InputError(f"iv takes a formula as a string. {_USAGE}")
    whole = scan(formula)
    found = [m for m in whole.find(r"\[ *\]") if "~" in whole.code[m.start() : m.end()]]
    found = [m for m in found if not whole.code[: m.start()][-1:].isidentifier()] or found
    if len(found) != 1:
        remedy = "For instruments that differ by regressor, use smb.system()." if found else ""
        raise whole.error(f"there must be one pair of brackets with a '~'. {remedy or _USAGE}")
    start, end = found[0].span()
    before, after = formula[:start].rstrip(), formula[end:].lstrip()
    inside = scan(formula[start + 1 : end - 1])
    sides = inside.split("~")
    if whole.find(r"\|"):
        raise InputError(f"iv takes one equation. For more, use smb.system(). {_USAGE}")
    alone = before[-1:] in ("+", "~") and (after[:1] in ("", "+", "-") or after[:2] == "if")
    if len(sides) != 2 or not alone or not all(side.text for side in sides):
        raise whole.error(
            f"the brackets hold one '~' with terms on each side, and are a term of their own. "
            f"{_USAGE} An interaction goes inside: w + [x + x:w ~ z + z:w].",
            start - whole.start,
        )
    return f"{before} 1 {after}" if before[-1] == "~" else f"{before[:-1]} {after}", *sides  # type: ignore[return-value]


def _terms(
    products: list[tuple[str, ...]],
    offsets: tuple[str, ...] = (),
    latent: list[str] | None = None,
    het: Products = (),
    absorbed: Products = (),
) -> Terms:
    words = [] if () in products else ["0"]
    words += [":".join(codes) for codes in products if codes]
    words += [f"offset({code})" for code in offsets] + [f"latent({code})" for code in latent or []]
    words += [f"het({' + '.join(map(':'.join, het))})"] if het else []
    words += [f"absorb({', '.join(map(':'.join, absorbed))})"] if absorbed else []
    return parse_terms(scan(" + ".join(words or ["1"])), None)


class _Endogenous(ast.NodeTransformer):
    """Finds the outcome behind each endogenous term, and takes its kind out of the term.

    Attributes
    ----------
    outcomes : dict
        Each first stage's outcome, by the column that it models.
    latent : list of str
        Those that enter by their latent values.
    """

    def __init__(self, reads: Reads, instruments: set[str]) -> None:
        self._reads, self.instruments = reads, instruments
        self.outcomes: dict[str, OutcomeSpec] = {}
        self.latent: list[str] = []

    def read(self, terms: Terms, controls: set[str]) -> list[tuple[str, ...]]:
        """Return the terms as the outcome's equation has them."""
        for code in terms.latent:
            self.latent.append(self._add(code).values[0])
        products = [[self._plain(code) for code in codes] for codes in terms.products if codes]
        products = [codes for codes in products if "" not in codes]
        # Of `x` and `I(x ** 2)`, the first is the outcome, and the second follows from it.
        for codes in sorted(products, key=lambda codes: (len(codes), not codes[0].isidentifier())):
            if any(set(self._reads(code)) & set(self.outcomes) for code in codes):
                continue
            known = controls | self.instruments if len(codes) > 1 else set()
            unknown = [code for code in codes if not set(self._reads(code)) <= known]
            if len(unknown) != 1:
                raise InputError(
                    f"Which factor of '{':'.join(codes)}' is endogenous? Put it in the brackets as "
                    "a term of its own, or the others among the controls."
                )
            self._add(unknown[0])
        return [tuple(codes) for codes in products]

    def _plain(self, code: str) -> str:
        """Return a factor without any kind of outcome in it, or "" if it is a latent term."""
        tree = ast.parse(code, mode="eval").body
        if (kind := KINDS.get(called(tree) or "")) and not kind.has_value:
            self.latent.append(self._add(code).values[0])
            return ""
        if not _has_kind(code):
            return code
        plain = self.visit(tree)
        text = ast.unparse(plain)
        return text if isinstance(plain, ast.Name | ast.Call) else f"I({text})"

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not _names_a_kind(node):
            return self.generic_visit(node)
        return ast.parse(self._add(ast.unparse(node)).values[0], mode="eval").body

    def _add(self, code: str) -> OutcomeSpec:
        tree = ast.parse(code, mode="eval").body
        if (kind := KINDS.get(called(tree) or "")) and kind.has_alternatives:
            raise InputError(f"iv has no first stage for {code}. Use smb.system().")
        if called(tree) == "C":
            name = ast.unparse(tree.args[0]) if isinstance(tree, ast.Call) and tree.args else "x"
            raise InputError(
                f"Say how the endogenous {code} arises: C(oprobit({name})) for ordered levels, or "
                f"C(probit({name})) for 0 and 1. If it is exogenous, add it to the terms outside "
                "the brackets, and leave only its interactions inside."
            )
        outcome = parse(f"{code} ~ 1")[0].outcome
        if not (columns := self._reads(outcome.values[0])):
            raise InputError(f"The endogenous term '{code}' names no column of the data.")
        if self.outcomes.setdefault(columns[0], outcome) != outcome:
            raise InputError(
                f"'{columns[0]}' is modelled both as {self.outcomes[columns[0]]} and as {outcome}. "
                "Keep one."
            )
        return outcome
