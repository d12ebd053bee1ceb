"""Unordered choice: one equation with an error for each alternative but the base.

Its design holds the chooser's columns x, and each `alt()` term z once for every alternative. The
utility of alternative a, less the base's, is::

    u_a = x' beta_a + (z_a - z_base)' gamma + error_a

So each utility is linear in the design. `Choice.maps` gives its coefficients on those columns, and
imposes that gamma is shared.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smbayes._data.basis import Basis, orthonormalise
from smbayes._data.design import Design
from smbayes._data.names import resolve
from smbayes._data.table import Table
from smbayes._data.weights import Weights
from smbayes._errors import InputError, listing, suggest, word
from smbayes._formula.grammar import OutcomeSpec
from smbayes._formula.terms import Terms, called
from smbayes._typing import Floats, Ints


@dataclass(frozen=True)
class Choice:
    """The alternatives, and how the coefficients act on each.

    Attributes
    ----------
    base : int
        The position in `levels` of the alternative whose utility is 0.
    maps : ndarray
        (others, design columns, coefficients): from the coefficients to each utility's own.
    terms : list of str
        The term of each coefficient.
    """

    levels: list[Any]
    base: int
    names: list[str]
    maps: Floats
    terms: list[str]

    @property
    def others(self) -> list[Any]:
        """The alternatives that have an error."""
        return [level for at, level in enumerate(self.levels) if at != self.base]

    def chosen(self, states: Any) -> Ints:
        """Turn positions in `levels` into positions in `others`, or -1 for the base."""
        states = np.asarray(states).astype(np.int64)
        return np.where(states == self.base, -1, states - (states > self.base))

    def contrasts(self, state: int) -> Floats:
        """Return the square matrix C such that this alternative is chosen where ``C @ u < 0``."""
        matrix, own = np.eye(len(self.maps)), int(self.chosen(state))
        if own >= 0:
            matrix[:, own] = -1
        return matrix

    def log_shares(self, indices: Floats) -> Floats:
        """Return a logit's log probability of each level, from the indices of the `others`."""
        logs = np.insert(indices, self.base, 0, axis=0)
        logs -= logs.max(axis=0)
        return logs - np.log(np.exp(logs).sum(axis=0))

    def basis(self, matrix: Floats, weights: Weights, *, symmetric: bool) -> Basis:
        """Return a basis in which the utilities' mean squares sum to that of the coefficients.

        If it is `symmetric`, that is twice the sum about their mean, the base's 0 included. It is
        the same for two alternatives, and does not depend on which is the base.
        """
        maps, size = self.maps, len(self.levels)
        if symmetric:
            maps = np.tensordot(np.linalg.cholesky(2 * (np.eye(size - 1) - 1 / size)).T, maps, 1)
        stacked = (matrix @ maps).reshape(-1, len(self.names)) * np.sqrt(len(maps))
        tiled = weights.take(np.tile(np.arange(len(matrix)), len(self.maps)))
        found = orthonormalise(stacked, self.names, tiled, centred=False)
        return replace(found, constant=None)


def error_labels(labels: list[str], choices: list[Choice | None]) -> list[str]:
    """Name each equation's first error, and then the others of each choice."""
    names = [
        [f"{label}[{word(v)}]" if len(labels) > 1 else word(v) for v in own.others]
        if own
        else [label]
        for label, own in zip(labels, choices, strict=True)
    ]
    return [own[0] for own in names] + [name for own in names for name in own[1:]]


class Expansion:
    """An equation's terms, with each `alt()` term written out for every alternative."""

    def __init__(self, terms: Terms, levels: list[Any], table: Table) -> None:
        if terms.offsets or terms.latent:
            raise InputError("an unordered choice takes no offset() or latent() term. Remove it.")
        self._table = table
        # By the codes of a written-out term: its alternative, and each code as the user wrote it.
        self._origins: dict[tuple[str, ...], tuple[Any, dict[str, str]]] = {}
        products = [codes for codes in terms.products if not any(map(_is_alt, codes))]
        for codes in (codes for codes in terms.products if codes not in products[:]):
            for level in levels:
                own = tuple(self._column(code, level) if _is_alt(code) else code for code in codes)
                if own in products:
                    raise InputError(f"'{':'.join(own)}' is a term twice, once by alt(). Keep one.")
                self._origins[own] = level, dict(zip(own, codes, strict=True))
                products.append(own)
        self.terms = replace(terms, products=tuple(products))

    @property
    def written_out(self) -> set[str]:
        """The factors that stand for an `alt()` term at one alternative."""
        renamings = (codes for _, codes in self._origins.values())
        return {own for codes in renamings for own, code in codes.items() if own != code}

    def _column(self, code: str, level: Any) -> str:
        call = ast.parse(code, mode="eval").body
        assert isinstance(call, ast.Call)
        if len(call.args) != 1 or call.keywords:
            raise InputError("alt() takes one expression, as in alt(cost) or alt(cost / income).")
        names, found = self._table.names, []

        class Suffix(ast.NodeTransformer):
            def visit_Name(self, node: ast.Name) -> ast.expr:
                if (name := f"{node.id}_{word(level)}") not in names:
                    return node
                found.append(name)
                return ast.parse(name if name.isidentifier() else f"Q({name!r})", mode="eval").body

        stems = [node.id for node in ast.walk(call.args[0]) if isinstance(node, ast.Name)]
        inner = Suffix().visit(call.args[0])
        if not found:
            name = f"{next((s for s in stems if s not in [*names, 'np']), 'x')}_{word(level)}"
            raise InputError(
                f"{code} needs a column for each alternative, but there is no '{name}'."
                f"{suggest(name, names)} The data must have one row for each chooser."
            )
        plain = isinstance(inner, ast.Name) and self._table[inner.id].kind == "number"
        return ast.unparse(inner) if plain else f"I(1.0 * ({ast.unparse(inner)}))"

    def to_choice(
        self, design: Design, levels: list[Any], spec: OutcomeSpec, scope: Mapping[str, Any]
    ) -> Choice:
        """Return the choice among the alternatives that the sample holds."""
        base = _base(spec, levels, self._table, scope)
        others = [at for at in range(len(levels)) if at != base]
        # By coefficient: its term, and its weight on each column for each alternative.
        found: dict[str, tuple[str, Floats]] = {}

        def weights(name: str, term: str) -> Floats:
            return found.setdefault(name, (term, np.zeros((len(levels), len(design.names)))))[1]

        for at, (name, term) in enumerate(
            zip(design.names, design.coding.by_column(), strict=True)
        ):
            origin = next((o for own, o in self._origins.items() if {*own} == {*term.codes}), None)
            if origin is None:
                for k in others:
                    weights(f"{name}[{word(levels[k])}]", term.label)[k, at] = 1
            elif origin[0] in levels:
                label = term.label
                for written, code in origin[1].items():
                    if written != code and design.coding.factors[written].memory:
                        raise InputError(
                            f"{code} would be centred or scaled for each alternative apart, which "
                            "changes their differences. Use fixed numbers, as in alt(cost / 10)."
                        )
                    name, label = (_renamed(text, written, code) for text in (name, label))
                weights(name, label)[levels.index(origin[0]), at] = 1
        maps = np.stack([own[others] - own[base] for _, own in found.values()], axis=2)
        return Choice(levels, base, list(found), maps, [term for term, _ in found.values()])


def _is_alt(code: str) -> bool:
    return called(ast.parse(code, mode="eval").body) == "alt"


def _renamed(name: str, written: str, code: str) -> str:
    return f":{name}:".replace(f":{written}:", f":{code}:", 1)[1:-1]


def _base(spec: OutcomeSpec, levels: list[Any], table: Table, scope: Mapping[str, Any]) -> int:
    stated = resolve(spec.arguments.get("base", "None"), table, scope)
    value = "a column" if stated.columns else stated.evaluate(table, np.arange(0))
    if value is None:
        return 0
    if np.ndim(value) or word(value) not in map(word, levels):
        raise InputError(f"base={value!r} is not among the alternatives, {listing(levels, 12)}.")
    return list(map(word, levels)).index(word(value))
