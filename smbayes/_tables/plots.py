"""Pictures. Each returns a matplotlib figure."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from smbayes._errors import optional
from smbayes._tables.effect_rows import keys, stated
from smbayes._typing import Floats

_BLUE, _GREY = "C0", "0.55"


def _figure(
    ax: Any, width: float, height: float, rows: int = 1, columns: int = 1
) -> tuple[Any, Any]:
    if ax is not None:
        return ax.figure, np.array([[ax]])
    pyplot = optional("matplotlib.pyplot", "plots")
    return pyplot.subplots(
        rows, columns, figsize=(width, height), layout="constrained", squeeze=False
    )


def _text(value: Any, width: int = 70) -> str:
    """Wrap a label, and keep matplotlib from reading it as mathematics."""
    words = ": ".join(map(str, value)) if isinstance(value, tuple) else str(value)
    return textwrap.fill(words, width).replace("$", r"\$")


def _legend(ax: Any, handles: list[Any], names: Any, title: Any = None, **place: Any) -> None:
    """Add a legend. matplotlib would leave out a name that starts with an underscore."""
    heading = None if title is None else _text(title)
    legend = ax.legend(handles, ["-"] * len(handles), title=heading, frameon=False, **place)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(_text(name))


def _finish(ax: Any, title: str) -> None:
    ax.set_title(_text(title), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)


def dots(
    names: Any, values: Floats, intervals: Floats, title: str, ax: Any, zero: bool = True
) -> Any:
    """Draw a dot and an interval for each name, and if `zero` a line at 0."""
    figure, axes = _figure(ax, 7, 1.4 + 0.28 * len(names))
    ax, places = axes[0, 0], np.arange(len(names))
    if zero:
        ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.hlines(places, *intervals.T, color=_BLUE)
    ax.plot(values, places, "o", color=_BLUE, markersize=4)
    ax.set_yticks(places, [_text(name, 40) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    _finish(ax, title)
    return figure


def curves(
    index: pd.Index,
    along: int,
    settings: int,
    values: Floats,
    intervals: Floats,
    title: str,
    ax: Any,
    label: str,
) -> Any:
    """Draw a curve with a band along one level of an index, for each value of the others.

    The legend gives the last `settings` levels with their names.
    """
    figure, axes = _figure(ax, 7, 4.2)
    ax, x, handles = axes[0, 0], _axis(index.get_level_values(along)), []
    others = [at for at in range(index.nlevels) if at != along]
    if settings:
        others = [at for at in others if index.get_level_values(at).nunique() > 1]
    groups = pd.Index(
        ", ".join(
            stated([index.names[at]], [key[at]]) if at >= index.nlevels - settings else str(key[at])
            for at in others
        )
        for key in keys(index)
    )
    if label != "margin":
        ax.axhline(0, color=_GREY, linewidth=0.8)
    for group in groups.unique():
        own = np.flatnonzero(groups == group)
        own = own[np.argsort(x[own])]
        marker = "o" if settings and len(own) < 13 else ""
        (line,) = ax.plot(x[own], values[own], marker=marker, markersize=4, label=_text(group))
        handles.append(line)
        ax.fill_between(x[own], *intervals[own].T, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel=_text(index.names[along] or ""), ylabel=_text(label))
    if settings and x.dtype.kind in "iu" and len(stops := np.unique(x)) < 7:
        ax.set_xticks(stops)
    if others:
        _legend(ax, handles, groups.unique(), None if settings else index.names[0])
    _finish(ax, title)
    return figure


def bands(
    lines: dict[Any, pd.DataFrame], title: str, ax: Any, points: pd.Series | None = None
) -> Any:
    """Draw each frame's `mean` within its interval, along its index, and any observations."""
    figure, axes = _figure(ax, 7, 4.2)
    ax, handles = axes[0, 0], []
    for name, frame in lines.items():
        x = _axis(frame.index)
        (line,) = ax.plot(x, frame["mean"], label=_text(name))
        handles.append(line)
        ax.fill_between(x, frame.lower, frame.upper, color=line.get_color(), alpha=0.2, linewidth=0)
    if points is not None:
        ax.plot(_axis(points.index), points, ".", color=_GREY, markersize=3, zorder=0)
    if len(lines) > 1:
        _legend(ax, handles, lines)
    ax.set_xlabel(_text(frame.index.name or ""))
    _finish(ax, title)
    return figure


def _axis(index: pd.Index) -> Any:
    if index.dtype.kind == "O" and any(isinstance(label, str) for label in index):
        return np.array([_text(label) for label in index])
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else np.asarray(index)


def stack(shares: pd.DataFrame, title: str, ax: Any) -> Any:
    """Draw each row's shares on top of one another."""
    figure, axes = _figure(ax, 7, 3.5)
    ax, heights = axes[0, 0], np.vstack([shares, shares.iloc[-1]]).T
    labels = list(map(_text, shares))
    areas = ax.stackplot(range(len(shares) + 1), heights, labels=labels, step="post")
    ax.set(xlim=(0, len(shares)), ylim=(0, 1))
    _legend(ax, areas, shares.columns, shares.columns.name, loc="upper left", bbox_to_anchor=(1, 1))
    _finish(ax, title)
    return figure


def tiles(table: pd.DataFrame, levels: int, title: str, ax: Any) -> Any:
    """Draw a table of the whole numbers from 1 to `levels` in colour, leaving any gap blank."""
    figure, axes = _figure(ax, 7, min(2 + 0.12 * len(table), 10))
    ax, colours = axes[0, 0], optional("matplotlib.colors", "plots")
    palette = colours.ListedColormap([f"C{level}" for level in range(levels)])
    style = {"vmin": 0.5, "vmax": levels + 0.5, "aspect": "auto", "interpolation": "nearest"}
    figure.colorbar(ax.imshow(table, palette, **style), ticks=range(1, levels + 1))
    for axis, labels, most in ((ax.xaxis, table.columns, 8), (ax.yaxis, table.index, 60)):
        places = range(0, len(labels), -(-len(labels) // most))
        axis.set_ticks(places, [_text(labels[at], 20) for at in places], fontsize="x-small")
    _finish(ax, title)
    return figure


def traces(names: list[str], draws: Floats) -> Any:
    """Draw each chain's path beside its histogram, for (chains, draws, parameters) draws."""
    figure, axes = _figure(None, 9, 0.4 + 1.3 * len(names), len(names), 2)
    for (path, shape), name, values in zip(axes, names, draws.transpose(2, 0, 1), strict=True):
        bins = np.histogram_bin_edges(values, 30)
        for chain in values:
            path.plot(chain, linewidth=0.4, alpha=0.7)
            shape.hist(chain, bins, density=True, histtype="step")
        path.margins(x=0)
        shape.set_yticks([])
        for ax in (path, shape):
            _finish(ax, name)
    axes[-1, 0].set_xlabel("draw")
    return figure


def predictive(panels: list[tuple[str, list | None, Floats, list[Floats]]]) -> Any:
    """Compare outcomes with their replications. A panel is a title, any levels, and the two."""
    columns = min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure, axes = _figure(None, 1.5 + 3.5 * columns, 3.2 * rows, rows, columns)
    for ax, (title, levels, seen, replicas) in zip(axes.flat, panels, strict=False):
        if levels:
            shares = [np.bincount(v.astype(int), minlength=len(levels)) / len(v) for v in replicas]
            places = np.arange(len(levels))
            ax.bar(places, np.bincount(seen.astype(int)) / len(seen), color="0.8", label="observed")
            ax.vlines(
                places,
                *np.quantile(shares, [0.025, 0.975], axis=0),
                color=_BLUE,
                linewidth=3,
                label="replicated, 95%",
            )
            ax.set_xticks(places, [_text(level, 12) for level in levels])
            ax.set(ylabel="share", ymargin=0.3)
        else:
            bins = np.histogram_bin_edges(
                seen, 30, tuple(np.quantile(np.concatenate([seen, *replicas]), [0.001, 0.999]))
            )
            bins = np.linspace(min(bins[0], seen.min()), max(bins[-1], seen.max()), 31)
            for at, values in enumerate(replicas):
                ax.stairs(
                    np.histogram(values, bins)[0] / len(values),
                    bins,
                    color=_BLUE,
                    alpha=0.15,
                    label=None if at else "replicated",
                )
            ax.stairs(
                np.histogram(seen, bins)[0] / len(seen),
                bins,
                color="black",
                linewidth=1.5,
                label="observed",
            )
            ax.set_ylabel("share")
        ax.legend(frameon=False, fontsize="small")
        _finish(ax, title)
    for ax in axes.flat[len(panels) :]:
        ax.set_visible(False)
    return figure
