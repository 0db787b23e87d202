"""The tables and sentences that the terminal, the report and the notebook all show."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tvcox.data_schema.coding import Term
from tvcox.data_schema.errors import counted
from tvcox.pipeline.inference.curves import Z_95
from tvcox.pipeline.inference.diagnostics import EVERYONE
from tvcox.pipeline.knots import grid
from tvcox.pipeline.results import Results

LEVEL = 0.05


def term_table(results: Results) -> pd.DataFrame:
    """Indexed by term. A term held constant has no test of constancy, so those cells are empty."""
    table = results.tables["effects"].set_index("term")
    constant, zero = (results.main_tests(test).set_index("term") for test in ("constant", "zero"))
    tests = results.tables["tests"]
    paper = tests[(tests["test"] == "constant") & (tests["variance"] == "V")].set_index("term")
    sizes = ["average_hr", "average_lower", "average_upper", "early_hr", "late_hr", "hr_change"]
    columns = ["label", "column", "varies", *sizes, *({"cox_hr"} & set(table)), "edf"]
    added = {
        "p_constant": constant["p_value"],
        "p_constant_holm": constant["p_holm"],
        "p_constant_V": paper["p_value"],
        "p_zero": zero["p_value"],
    }
    return table[columns].assign(**{name: p.reindex(table.index) for name, p in added.items()})


def by_evidence(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(["p_constant", "hr_change"], ascending=[True, False], kind="stable")


def headline(results: Results, table: pd.DataFrame) -> str:
    tested, varying = int(table["varies"].sum()), int((table["p_constant_holm"] < LEVEL).sum())
    if not results.summary["converged"]:
        return "The fit did not converge, so it supports no finding."
    if not tested:
        return "Every effect was fitted as constant over time."
    if results.spec.stop != "score":
        selected = int(results.tables["effects"]["selected"].sum())
        return f"Stopping early selected {selected} of {counted(len(table), 'term')}."
    if not varying:
        return f"No effect shows clear evidence of varying over time, of {tested} tested."
    return (
        f"{varying} of {counted(tested, 'effect')} {'vary' if varying > 1 else 'varies'} over time."
    )


def p_text(p_value: float) -> str:
    if np.isnan(p_value):
        return "-"
    return "<0.0001" if p_value < 1e-4 else f"{p_value:.4f}" if p_value < 0.01 else f"{p_value:.3f}"


def ratio_text(ratio: float) -> str:
    if not 0.01 <= ratio < 1000:
        return f"{ratio:.1e}"
    return f"{ratio:.3f}" if abs(ratio - 1) < 0.05 or ratio < 0.1 else f"{ratio:.2f}"


def time_text(time: float) -> str:
    return f"{time:,.0f}" if time >= 1000 else f"{time:.3g}"


def count_text(count: int, hide: bool) -> str:
    return "≤10" if hide and 1 <= abs(count) <= 10 else f"{count:,}"


@dataclass(frozen=True)
class Panel:
    """What is drawn for one term, on the log hazard ratio scale."""

    term: str
    label: str
    times: np.ndarray
    estimate: np.ndarray
    pointwise: np.ndarray
    """Half-width, as is `simultaneous`."""
    simultaneous: np.ndarray
    cox: float | None
    unsupported: list[list[float]]
    risk_times: np.ndarray
    at_risk: list[tuple[str, np.ndarray]]
    """Named rows of counts: everyone, or the two groups that a 0/1 term or a level compares."""
    revealing: np.ndarray
    """The times at which some group of its column is small, and others would give it away."""

    def limits(self) -> tuple[float, float]:
        """The axis follows the better-known part of the curve, so a wild tail cannot flatten it."""
        known = self.pointwise <= 3 * np.median(self.pointwise)
        for start, end in self.unsupported:
            known &= (self.times < start) | (self.times > end)
        if not known.any():
            return -4.0, 4.0
        low = min(0.0, (self.estimate - self.simultaneous)[known].min())
        high = max(0.0, (self.estimate + self.simultaneous)[known].max())
        margin = 0.06 * (high - low) or 0.1
        return max(low - margin, -50.0), min(high + margin, 50.0)

    def ticks(self) -> list[float]:
        """Round hazard ratios that suit a logarithmic axis."""
        low, high = self.limits()
        if high - low > 1.5:
            base = 2.0 if high - low < 4.5 else 10.0
            powers = np.arange(np.ceil(low / np.log(base)), high / np.log(base))
            return list(base ** powers[powers % (len(powers) // 7 + 1) == 0])
        span = np.exp(high) - np.exp(low)
        steps = 10 ** np.floor(np.log10(span / 7.5)) * np.array([1, 2, 5, 10])
        step = steps[np.argmax(span / steps <= 7.5)]
        return list(
            1 + step * np.arange(np.ceil((np.exp(low) - 1) / step), (np.exp(high) - 1) / step)
        )


def panels(results: Results) -> dict[str, Panel]:
    first, last = results.summary["boundary_knots"]
    times = np.linspace(first, last, 41)
    if results.basis.size > 1:
        times = np.union1d(times, grid(results.basis, 5))
    curves, risk = results.curves, results.tables["at_risk"]
    estimates, errors = curves.at(times)
    risk_times = risk["time"].unique()
    counts = risk["at_risk"].to_numpy().reshape(-1, len(risk_times))
    exposed = dict(zip(risk["term"].iloc[:: len(risk_times)], counts, strict=True))
    cox = results.arrays.get("cox_theta")
    return {
        term.name: Panel(
            term.name, full_label(results, term), times, estimates[p], Z_95 * errors[p],
            curves.critical_values[p] * errors[p], None if cox is None else float(cox[p]),
            curves.unsupported.get(term.name, []), risk_times,
            *_groups_at_risk(results, term, exposed),
        )
        for p, term in enumerate(results.manifest.coding.terms)
    }  # fmt: skip


def reference_of(results: Results, column: str) -> str | None:
    levels = next(c.levels for c in results.manifest.coding.covariates if c.name == column)
    return levels[0] if levels else None


def full_label(results: Results, term: Term) -> str:
    if term.level is None:
        return term.label
    return f"{term.label}, against {reference_of(results, term.column)}"


def _groups_at_risk(
    results: Results, term: Term, counts: dict[str, np.ndarray]
) -> tuple[list[tuple[str, np.ndarray]], np.ndarray]:
    coding = results.manifest.coding
    if term.name not in counts:
        shown = [("at risk", counts[EVERYONE])]
        groups = [counts[EVERYONE]]
    else:
        groups = [counts[coding.terms[p].name] for p in coding.places[term.column]]
        groups.append(counts[EVERYONE] - sum(groups))
        reference = reference_of(results, term.column)
        shown = [(term.level or "with", counts[term.name]), (reference or "without", groups[-1])]
    return shown, np.any([(group >= 1) & (group <= 10) for group in groups], axis=0)


def risk_rows(panel: Panel, hide: bool) -> list[tuple[str, list[str]]]:
    """A 0/1 term shows both groups and no total, so a hidden count cannot be worked out."""

    def text(count: int, revealing: bool) -> str:
        return "·" if hide and revealing and count > 10 else count_text(int(count), hide)

    return [(name, list(map(text, counts, panel.revealing))) for name, counts in panel.at_risk]


def time_label(results: Results) -> str:
    unit = results.spec.unit
    return f"Time ({unit})" if unit else results.spec.time or "Time"
