"""Warnings about what the rows are like, which no choice of basis or smoothing would mend."""

import numpy as np

from ...data_schema.errors import counted
from ...data_schema.spec import Spec
from ..dataset import Dataset
from .subjects import Subjects

# Breslow's method shrinks a log hazard ratio by about half the share of the risk set that is tied.
_NOTABLE_BIAS = 0.025
_NOTABLE_BIAS_IN_SE = 0.5
_ROWS_OF_A_PATIENT = 10  # On average. Ids with more, and with events on early rows, are clusters.


def heavy_ties(spec: Spec, data: Dataset, z_values: np.ndarray) -> list[str]:
    """`z_values` are the average effects in standard errors, or NaN."""

    def is_notable(share: float) -> bool:
        return (
            share / 2 > _NOTABLE_BIAS or (share / 2 * np.abs(z_values) > _NOTABLE_BIAS_IN_SE).any()
        )

    are_counts = not (spec.has_sampling_weights or data.has_fractional_weights)
    share = data.weighted_tied_share if are_counts else data.tied_share
    # Efron's method, here as in R, tells tied rows apart, but not the patients within one row.
    within_rows = is_notable(max(share - data.tied_share, 0.0))
    if not (within_rows or (spec.ties == "breslow" and is_notable(share))):
        return []
    remedy = "Use --ties efron"
    if within_rows:
        remedy += ", with a row for each patient: it cannot mend the ties within a weighted row"
    return [
        f"Event times are heavily tied: the average event shares its time with {share:.1%} of "
        "those at risk. That pulls hazard ratios toward 1, unevenly over time, so a constant "
        f"effect can seem to vary. {remedy}."
    ]


def weights_are_in_doubt(spec: Spec, data: Dataset) -> bool:
    return data.has_fractional_weights and not (spec.is_robust or spec.weight_kind)


def doubtful_weights(spec: Spec, data: Dataset) -> list[str]:
    if not weights_are_in_doubt(spec, data):
        return []
    return [
        f"The weights in {spec.weights!r} are not all whole numbers, but were taken as counts "
        "of patients, so every standard error and p-value depends on their scale. For survey "
        "or inverse-probability weights, give --weight-kind sampling."
    ]


def overlapping_rows(spec: Spec, subjects: Subjects | None, n_rows: int) -> list[str]:
    """Without --entry all rows start at zero, so ids that are plainly clusters are passed over."""
    if subjects is None or not subjects.overlapping:
        return []
    which = f"Rows overlap in time for {counted(subjects.overlapping, 'id')} in {spec.id!r}"
    if spec.entry:
        return [
            f"{which}, so each is counted more than once in the risk sets. That is right for a "
            "cluster, such as a family. If an id is one patient, start each row where the one "
            "before it ends."
        ]
    if subjects.failing_early and n_rows > _ROWS_OF_A_PATIENT * subjects.count:
        return []
    return [
        f"{which}, because every row starts at time 0. That is right for a cluster, such as a "
        "family or a pair of eyes. For start-stop rows, name the start column with --entry."
    ]
