"""An equation's design as patsy describes one, which `anova_lm` and `dmatrix` take."""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.design_info import FactorInfo, SubtermInfo

from smbayes._data.coding import Coding
from smbayes._data.table import Table
from smbayes._errors import Unavailable


@dataclass(frozen=True)
class _Factor:
    """One of our factors under patsy's protocol, with the transforms that it has learnt."""

    code: str
    label: str
    coding: Coding = field(compare=False)
    origin: None = None

    def name(self) -> str:
        return self.label

    def eval(self, state: Any, data: Any) -> Any:
        table = Table(data)
        needed = self.coding.factors[self.code].required
        known = ~np.any([np.zeros(table.size, bool), *(table[n].missing for n in needed)], axis=0)
        value = self.coding.value(self.code, table, np.flatnonzero(known))
        if self.code not in self.coding.levels:
            whole = np.full((table.size, value.shape[1]), np.nan)
            whole[known] = value
            return pd.DataFrame(whole, table.frame.index)
        if (value < 0).any():
            raise patsy.PatsyError(f"'{self.code}' meets a level that the fit has not seen.")
        labels = np.full(table.size, None, dtype=object)
        labels[known] = np.array(self.coding.levels[self.code], dtype=object)[value]
        return pd.Series(labels, table.frame.index, dtype=object)


def design_info(coding: Coding) -> patsy.DesignInfo:
    """Return the description, unless a column of some term was left out."""
    if any(None in term.positions for term in coding.terms):
        raise Unavailable(
            "Empty or collinear columns were left out of the design, so patsy cannot describe it. "
            "Use wald_test_terms(), or predict()."
        )
    infos: dict[Any, FactorInfo] = {}
    codings: dict[patsy.Term, list[SubtermInfo]] = {}
    # A term's factors are those of all its parts, and a lone factor has the term's own label.
    codes: dict[str, dict[str, None]] = {}
    for term in coding.terms:
        codes.setdefault(term.label, {}).update(dict.fromkeys(term.codes))
    labels = {next(iter(own)): label for label, own in codes.items() if len(own) == 1}
    factors = {code: _Factor(code, labels.get(code, code), coding) for code in coding.factors}
    for term in coding.terms:
        contrasts = {}
        for code, contrast in zip(term.codes, term.contrasts, strict=True):
            factor = factors[code]
            if isinstance(contrast, int):
                infos[factor] = FactorInfo(factor, "numerical", {}, num_columns=contrast)
            else:
                levels = tuple(coding.levels[code])
                infos[factor] = FactorInfo(factor, "categorical", {}, categories=levels)
                contrasts[factor] = patsy.ContrastMatrix(contrast, [""] * contrast.shape[1])
        ordered = sorted(codes[term.label], key=term.label.find)
        part = SubtermInfo([factors[code] for code in term.codes], contrasts, len(term.positions))
        codings.setdefault(patsy.Term([factors[code] for code in ordered]), []).append(part)
    return patsy.DesignInfo(list(coding.names), infos, OrderedDict(codings))
