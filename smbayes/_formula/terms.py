"""The right-hand side of an equation: patsy's terms, less its silent misreadings."""

import ast
import re
import sys
import tokenize
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from patsy import ModelDesc, PatsyError
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from smbayes import _limits
from smbayes._errors import InputError, caller
from smbayes._formula.advice import QUOTE_HINT, grouping_advice, power_advice, syntax_hint
from smbayes._formula.scanner import Span, scan

_UNREADABLE = (
    SyntaxError,
    tokenize.TokenError,
    AssertionError,
    IndexError,
    ValueError,
    RecursionError,
)
_COLUMN = re.compile(r"[^\W\d]\w*|Q\(('[^']*'|\"[^\"]*\")\)")
_SPECIAL = {
    "offset": "offset() takes one expression and is a term of its own, as in x + offset(a * b).",
    "latent": (
        "latent() takes one equation's label and is a term of its own, as in x + latent(y). In an "
        "interaction or a function it would leave the errors no longer normal."
    ),
}


@dataclass(frozen=True)
class Terms:
    """Terms as products of Python expressions. The intercept is the empty product.

    `aliases` gives the expressions that have another name in results. `latent` holds the
    argument of each `latent()` term, `het` the products within any `het()`, and `absorbed` the
    columns of each factor of `absorb()`.
    """

    text: str
    products: tuple[tuple[str, ...], ...]
    offsets: tuple[str, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    latent: tuple[str, ...] = ()
    het: tuple[tuple[str, ...], ...] = ()
    absorbed: tuple[tuple[str, ...], ...] = ()


def is_callers(name: str) -> bool:
    """Say whether the user has a function of this name, other than a constructor of models."""
    frame, _ = caller()
    function = frame.f_locals.get(name, frame.f_globals.get(name))
    home = str(getattr(function, "__module__", ""))
    return callable(function) and not home.startswith(("smbayes.", "statsmodels.base."))


def parse_python(span: Span, code: str | None = None, offset: int = 0) -> ast.expr:
    """Parse the span, or `code` that stands at `offset` in it, as a Python expression."""
    code = span.text if code is None else code
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        place = offset + (getattr(error, "offset", None) or 1) - 1
        raise span.error(f"{code!r} cannot be read. {syntax_hint(code)}", place) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise span.error(power_advice(code, node), offset + code.find("^"))
    return tree


def parse_terms(span: Span, previous: Terms | None) -> Terms:
    """Read the terms, with `...` standing for those of the previous equation."""
    if not span.text:
        raise span.error("terms must follow '~'. Write '~ 1' for an intercept alone.")
    span = _expand_ellipsis(span, previous)
    for dot in span.find(r"(?<![\w.)\]\"])\.(?![\w.])", nested=True):
        raise span.error(
            "'.' does not stand for the other columns. List them, as in 'y ~ x1 + x2', or write "
            "'...' for the previous equation's terms.",
            dot.start() - span.start,
        )
    products: list[tuple[str, ...]] = []
    special: dict[str, list[str]] = {name: [] for name in _SPECIAL}
    het: list[tuple[str, ...]] = []
    absorbed: dict[frozenset[str], tuple[str, ...]] = {}
    for term in _patsy_terms(span):
        if (factors := _absorbed_factors(span, term)) is not None:
            absorbed |= {frozenset(codes): codes for codes in factors}
            continue
        if (inside := _het_terms(span, term)) is not None:
            het += inside
            continue
        trees = [
            _parse_factor(span, f.origin.relevant_code(), f.origin.start) for f in term.factors
        ]
        calls = [(name, tree) for tree in trees if (name := called(tree)) in _SPECIAL]
        if not calls:
            products.append(tuple(factor.code for factor in term.factors))
            continue
        name, call = calls[0]
        assert isinstance(call, ast.Call)
        if len(trees) > 1 or len(call.args) != 1 or call.keywords:
            raise span.error(_SPECIAL[name], span.text.find(name))
        special[name].append(ast.unparse(call.args[0]))
    offsets, latent = tuple(special["offset"]), tuple(special["latent"])
    scale, fixed = tuple(dict.fromkeys(het)), tuple(absorbed.values())
    return Terms(span.text, tuple(products), offsets, latent=latent, het=scale, absorbed=fixed)


def _absorbed_factors(span: Span, term: Any) -> list[tuple[str, ...]] | None:
    """Return the columns of each factor in an `absorb()` term, or None for any other term."""
    codes = (factor.origin.relevant_code() for factor in term.factors)
    calls = (re.fullmatch(r"absorb\s*\((.*)\)", code, re.S) for code in codes)
    if not (found := next(filter(None, calls), None)) or is_callers("absorb"):
        return None
    factors = [
        tuple(re.sub(r"^C\((.*)\)$", r"\1", part.text) for part in factor.split(":"))
        for factor in scan(found[1].strip() or ",").split("[,+]")
    ]
    names = (code for factor in factors for code in factor)
    if len(term.factors) > 1 or not all(map(_COLUMN.fullmatch, names)):
        raise span.error(
            "absorb() is a term of its own that lists columns, or their cells, as in "
            "x + absorb(firm, ind:year). Store anything else as a column first.",
            span.text.find(found[0]),
        )
    return factors


def _het_terms(span: Span, term: Any) -> list[tuple[str, ...]] | None:
    """Return the products inside a `het()` term, or None for any other term."""
    calls = (re.fullmatch(r"het\s*\((.*)\)", f.origin.relevant_code(), re.S) for f in term.factors)
    if not (found := next(filter(None, calls), None)) or is_callers("het"):
        return None
    place = span.text.find(found[0])
    if len(term.factors) > 1 or not found[1].strip():
        raise span.error("het() holds terms and is a term of its own, as in x + het(a + b).", place)
    inside = parse_terms(scan(found[1].strip()), None)
    if inside.offsets or inside.latent or inside.het or inside.absorbed:
        raise span.error("het() cannot hold offset(), latent(), absorb() or another het().", place)
    products = [product for product in inside.products if product]
    if not products or re.search(r"(^|\+)\s*1\s*($|\+)", re.sub(r"\(.*\)", "", found[1])):
        raise span.error(
            "het() cannot hold a constant, since the equation has its own scale. List only the "
            "variables that move it.",
            place,
        )
    return products


def called(tree: ast.AST) -> str | None:
    """Return the function's name if the expression is a plain call."""
    return tree.func.id if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else None


def _expand_ellipsis(span: Span, previous: Terms | None) -> Span:
    places = [found.start() - span.start for found in span.find(r"\.\.\.", nested=True)]
    # Inside a call or a subscript, "..." is Python's own.
    code = span.code[span.start : span.end]
    places = [place for place in places if not re.search(r"[\[,]\s*$", code[:place])]
    if not places:
        return span
    if previous is None:
        raise span.error(
            "'...' stands for the previous equation's terms, but this is the first.", places[0]
        )
    text = span.text
    for place in reversed(places):
        before, after = text[:place], text[place + 3 :]
        # In a plain sum there are no brackets, since patsy would lose a "0 +" inside them.
        in_sum = before.rstrip()[-1:] in ("", "+") and after.lstrip()[:1] in ("", "+", "-")
        text = before + (previous.text if in_sum else f"({previous.text})") + after
    return scan(text)


def _patsy_terms(span: Span) -> list:
    pieces = span.split(r"\+")
    if len(pieces) > _limits.COLUMNS:
        raise span.error(f"{len(pieces):,} terms are above the limit of {_limits.COLUMNS:,}.")
    try:
        tree = parse_formula(span.text)
        if len(tree.args) != 1:
            raise span.error("an equation has one '~'. Separate equations with '|'.")
        with _room_to_recurse(3 * len(pieces)):
            _count_terms(span, tree.args[0])
            return list(ModelDesc.from_formula(tree).rhs_termlist)
    except InputError:
        raise
    except PatsyError as error:
        place = error.origin.start if error.origin else 0
        raise span.error(f"{error.message}. {_patsy_hint(span, error)}", place) from None
    except _UNREADABLE:
        raise span.error(f"these terms cannot be read. {QUOTE_HINT}") from None


def _patsy_hint(span: Span, error: PatsyError) -> str:
    if error.message.startswith("numbers besides"):
        return "Arithmetic goes inside I(), as in I(x / 100)."
    if "expression ended" in error.message:
        return "Add a term after the last sign, or remove the sign."
    if "not '^" in error.message:
        return "Write ** for '^': (a + b) ** 2 makes interactions, and I((a + b) ** 2) a square."
    return syntax_hint(span.text)


@contextmanager
def _room_to_recurse(depth: int) -> Iterator[None]:
    """Let patsy, which recurses twice for each term of a sum, read a long one."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + depth)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def _count_terms(span: Span, node: ParseNode) -> int:
    """Bound the number of terms before patsy multiplies them out, and refuse `x ** 2`."""
    sizes = [_count_terms(span, arg) for arg in node.args]
    size = max(sum(sizes), 1)
    if node.type in ("*", ":"):
        size = sizes[0] * sizes[1] + (size if node.type == "*" else 0)
    elif node.type == "**":
        base, power = (span.text[arg.origin.start : arg.origin.end] for arg in node.args)
        if sizes[0] == 1 or _is_difference(node.args[0]):
            product = base if ":" not in base or "[" in base else base.replace(":", " * ")
            remedy = f"Write I({product} ** {power})."
            if base.strip("( ").startswith("C("):
                remedy = "Dummies are their own powers, so remove it."
            reading = f"{base} alone" if sizes[0] == 1 else "no power at all"
            raise span.error(
                f"patsy would read this power as {reading}. {remedy}", node.origin.start
            )
        size = sizes[0] ** min(int(power) if power.isdecimal() else 1, sizes[0])
    if size > 50 * _limits.COLUMNS:
        raise span.error(
            f"these interactions expand beyond the limit of {_limits.COLUMNS:,} columns.",
            node.origin.start,
        )
    return size


def _is_difference(node: ParseNode) -> bool:
    """Say whether this is such as `x - 1` or `x - z`, which leaves one term to raise to a power."""
    return node.type == "-" and len(node.args) == 2 and not any(arg.args for arg in node.args)


def _parse_factor(span: Span, code: str, offset: int) -> ast.expr:
    tree = parse_python(span, code, offset)
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        raise span.error(grouping_advice(tree), offset)
    if isinstance(tree, ast.Tuple):
        raise span.error("terms are joined with '+', not with commas.", offset)
    for node in ast.walk(tree):
        if node is not tree and (name := called(node)) in _SPECIAL:
            raise span.error(_SPECIAL[name], offset)
    return tree
