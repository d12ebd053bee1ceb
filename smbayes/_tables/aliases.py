"""A frame whose columns also answer to the names that statsmodels has for them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd


class AliasedFrame(pd.DataFrame):
    """A frame that can be indexed by more columns than it shows. What is made from it is plain."""

    _metadata = ["_others"]  # noqa: RUF012  (pandas' own attribute)
    _others: Mapping[str, Any] = {}

    @classmethod
    def of(cls, frame: pd.DataFrame, others: Mapping[str, Any]) -> pd.DataFrame:
        """Return the frame. `others` holds each further name's values, or its own column's name."""
        found = cls(frame)
        found._others = dict(others)
        return found

    def __getitem__(self, key: Any) -> Any:
        names = key if isinstance(key, list) else [key]
        hidden = [n for n in names if isinstance(n, str) and n in self._others and n not in self]
        if not hidden:
            return super().__getitem__(key)
        plain, others = pd.DataFrame(self), {name: self._others[name] for name in hidden}
        return plain.assign(
            **{n: plain[v] if isinstance(v, str) else v for n, v in others.items()}
        )[key]
