"""Hazard ratios over time, with matplotlib."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from tvcox.data_schema.errors import InputError, listed, suggestion
from tvcox.pipeline.results import Results
from tvcox.tasks.ingest.parsing.text import spelling

from . import findings
from .panels import Panel, panels_of, risk_rows

_BLUE, _ORANGE = "#1f5f9e", "#c2570c"
_DEFAULT_TERMS = 12
FORMATS = (".png", ".svg", ".pdf")


def _choose(results: Results, terms: Sequence[str] | None, most: int) -> list[str]:
    """A categorical column stands for all its levels."""
    table = findings.term_table(results)
    if not terms:
        return list(findings.by_evidence(table).index[:most])
    chosen = []
    for name in terms:
        members = list(table.index[(table.index == name) | (table["column"] == name)])
        members = members or [term for term in table.index if _spelled(term) == _spelled(name)]
        if not members:
            hint = suggestion(name, table.index) or f" Its terms are {listed(table.index)}."
            raise InputError(f"The model has no term {name!r}.{hint}")
        chosen += members
    return chosen


def _spelled(term: str) -> str:
    """Data may write the level 2 as 2.0, and the term of a column of booleans as `x=True`."""
    column, _, level = term.rpartition("=")
    if not column:
        return term
    return column if level.lower() == "true" else f"{column}={spelling(level)}"


def _grid(figure: Figure, count: int) -> list[Axes]:
    columns = count if count < 4 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure.set_size_inches(4.6 * columns, 3.6 * rows)
    figure.set_layout_engine("constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def plot_terms(
    results: Results, terms: Sequence[str] | None, ax: Any, figure: Figure | None = None
) -> Axes | np.ndarray:
    axes = [] if ax is None else list(np.ravel(ax))
    names = _choose(results, terms, len(axes) or _DEFAULT_TERMS)
    if not axes:
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        axes = _grid(figure, len(names))
    if len(axes) < len(names):
        raise InputError(f"Plotting {len(names)} terms needs {len(names)} axes, not {len(axes)}.")
    panels = panels_of(results)
    for name, target in zip(names, axes, strict=False):
        _draw(panels[name], target, findings.time_label(results), results.spec.hide_small_counts)
    axes[0].legend(fontsize=7, frameon=False)
    return ax if ax is not None else axes[0] if len(axes) == 1 else np.array(axes, object)


def export(results: Results, terms: Sequence[str] | None, path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"--out must end in {', '.join(FORMATS)}.")
    figure = Figure()
    plot_terms(results, terms, None, figure)
    figure.savefig(path, dpi=150)


def _draw(panel: Panel, ax: Axes, time_label: str, hide: bool) -> None:
    def ratio(values: Any) -> np.ndarray:
        return np.exp(np.clip(values, -60, 60))

    bands = {"95% simultaneous": panel.simultaneous, "95% pointwise": panel.pointwise}
    for (label, half), alpha in zip(bands.items(), (0.12, 0.22), strict=True):
        low, high = ratio(panel.estimate - half), ratio(panel.estimate + half)
        ax.fill_between(panel.times, low, high, color=_BLUE, alpha=alpha, lw=0, label=label)
    ax.plot(panel.times, ratio(panel.estimate), color=_BLUE, label="Estimate")
    ax.axhline(1, color="0.4", lw=0.7)
    if panel.cox is not None:
        ax.axhline(float(ratio(panel.cox)), color=_ORANGE, ls="--", lw=1.2, label="Constant (Cox)")
    for index, (start, end) in enumerate(panel.unsupported):
        ax.axvspan(
            start, end, color="0.5", alpha=0.25, lw=0, label=None if index else "Unsupported"
        )
    ax.set_yscale("log")
    ax.set_ylim(*ratio(panel.limits()))
    ax.set_xlim(0, panel.times[-1] or 1)
    ax.set_yticks(panel.ticks(), [f"{tick:.6g}" for tick in panel.ticks()])
    ax.yaxis.set_minor_locator(NullLocator())
    rows = risk_rows(panel, hide)
    lines = [[findings.time_text(time) for time in panel.risk_times], *(cells for _, cells in rows)]
    ax.set_xticks(
        panel.risk_times, ["\n".join(cells) for cells in zip(*lines, strict=True)], fontsize=8
    )
    # Names are the user's text, never mathematics.
    ax.set_title(textwrap.fill(panel.label, 42), parse_math=False, usetex=False)
    groups = f": {rows[0][0]}, then {rows[1][0]}" if len(rows) > 1 else ""
    ax.set_xlabel(
        f"{time_label}, and numbers at risk{groups}", parse_math=False, usetex=False, fontsize=9
    )
    ax.set_ylabel("Hazard ratio")
    ax.spines[["top", "right"]].set_visible(False)
