"""Recognises a spreadsheet's row of totals, which would otherwise be fitted as a patient."""

import math
import re

import numpy as np

from .parsing.text import Factor
from .tally import Finding, Tally

TOTAL = re.compile(r"((grand|sub)[- ]?)?(totals?|totaal|totale|gesamt|summe):?", re.IGNORECASE)
# With fewer rows, one time may be the sum of the others by chance.
_LEAST_ROWS = 20
_ROUNDING = 1e-6


def named_total(factor: Factor) -> np.ndarray | None:
    """Rows whose center or id is 'Total', or another's name followed by it."""
    codes, texts = factor
    suspects = {text for text in texts if text and text[-1] in "lse:tLSET" and TOTAL.search(text)}
    if not suspects:
        return None
    names = set(texts)
    totals = set()
    for text in suspects:
        head, _, tail = text.rpartition(" ")
        if TOTAL.fullmatch(text) or (TOTAL.fullmatch(tail) and head in names):
            totals.add(text)
    return np.array([text in totals for text in texts])[codes]


def summed_row(tally: Tally) -> Finding | None:
    """The row whose time is the sum of all other times, whatever it is called."""
    others = tally.time_sum - tally.longest_time
    is_sum = math.isclose(tally.longest_time, others, rel_tol=_ROUNDING)
    return tally.longest_row if is_sum and tally.rows_read >= _LEAST_ROWS else None
