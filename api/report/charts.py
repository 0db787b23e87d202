"""Coordinates for the report's inline SVG, which draws hundreds of charts in milliseconds."""

from typing import Any

import numpy as np

from .. import findings
from ..panels import Panel, risk_rows

LEFT, RIGHT, TOP, BOTTOM = 72, 378, 8, 168


def _points(x: np.ndarray, y: np.ndarray) -> str:
    return ("%.1f,%.1f " * len(x)) % tuple(np.column_stack([x, y]).ravel().tolist())


def curve_chart(panel: Panel, hide: bool) -> dict[str, Any]:
    low, high = panel.limits()

    def x(times: Any) -> Any:
        return LEFT + (RIGHT - LEFT) * np.asarray(times) / (panel.times[-1] or 1)

    def y(values: Any) -> Any:
        share = np.clip((np.asarray(values) - low) / (high - low), -5, 6)
        return BOTTOM - (BOTTOM - TOP) * share

    def band(half: np.ndarray) -> str:
        edge = np.concatenate([panel.estimate + half, (panel.estimate - half)[::-1]])
        return _points(x(np.concatenate([panel.times, panel.times[::-1]])), y(edge))

    ticks = panel.ticks()
    risk_x = x(panel.risk_times).round(1).tolist()
    return {
        "label": panel.label,
        "line": _points(x(panel.times), y(panel.estimate)),
        "pointwise": band(panel.pointwise),
        "simultaneous": band(panel.simultaneous),
        "one": round(float(y(0.0)), 1),
        "cox": None if panel.cox is None else round(float(y(panel.cox)), 1),
        "shaded": [
            (round(float(x(a)), 1), round(max(float(x(b) - x(a)), 2), 1))
            for a, b in panel.unsupported
        ],
        "y_ticks": list(
            zip(y(np.log(ticks)).round(1).tolist(), (f"{t:.6g}" for t in ticks), strict=True)
        ),
        "x_ticks": list(zip(risk_x, map(findings.time_text, panel.risk_times), strict=True)),
        "risk": [
            (name, list(zip(risk_x, cells, strict=True))) for name, cells in risk_rows(panel, hide)
        ],
    }


def trace_chart(passes: np.ndarray, decrements: np.ndarray) -> dict[str, Any]:
    shown = np.unique(np.linspace(0, len(passes) - 1, 200).astype(int))
    logs = np.log10(np.clip(decrements[shown], 1e-16, 1e300))
    low, high = np.floor(logs.min()), np.floor(logs.max()) + 1
    x = LEFT + (RIGHT - LEFT) * (passes[shown] - 1) / max(passes[-1] - 1, 1)
    powers = np.arange(low, high + 1, np.ceil((high - low) / 5))
    y, tick_y = (BOTTOM - (BOTTOM - TOP) * (v - low) / (high - low) for v in (logs, powers))
    return {
        "line": _points(x, y),
        "y_ticks": [
            (round(at, 1), f"1e{power:.0f}") for at, power in zip(tick_y, powers, strict=True)
        ],
        "x_ticks": [(LEFT, "1"), (RIGHT, f"{passes[-1]:,}")],
    }
