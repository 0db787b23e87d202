"""Settles from a whole-file tally how the file is to be read."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from .layout import Layout
from .parsing.dates import settle_date_order
from .parsing.numbers import parse_numbers, settle_decimals
from .parsing.text import BOOLEANS
from .tally import Reading, Tally

# A column of words with more different numbers than this is a measurement, often left as a word.
_MOST_NUMERIC_LEVELS = 10


def settle_reading(tally: Tally, layout: Layout, reading: Reading) -> Reading:
    """The reading that this tally supports; the scan is final when that is the one it used."""
    spec, evidence = layout.spec, tally.evidence
    decimals = {} if spec.decimal else settle_decimals(evidence, None)[0]
    order = None if spec.date_order else settle_date_order(evidence)[0]
    literal = {key for key, met in tally.matches.items() if key.value in met and len(met) > 1}
    return Reading(
        text_columns=frozenset(n for n in layout.undeclared if _is_category(tally, layout, n)),
        decimals=reading.decimals | decimals,
        date_order=reading.date_order or order,
        respelled=frozenset(
            name for name, seen in evidence.items() if seen["printed"] and not seen["as typed"]
        ),
        literal=reading.literal | literal,
    )


def numeric_levels(levels: Iterable[str]) -> list[str]:
    texts = list(levels)
    values = parse_numbers(pa.array(texts, pa.string()), (), None, True)[0]
    return [text for text, value in zip(texts, values, strict=True) if not np.isnan(value)]


def _mostly_words(levels: Counter[str]) -> bool:
    numeric = numeric_levels(levels)
    count = sum(levels[level] for level in numeric)
    return 2 * count < levels.total() and len(numeric) <= _MOST_NUMERIC_LEVELS


def _is_category(tally: Tally, layout: Layout, name: str) -> bool:
    seen = tally.columns[name]
    if layout.spec.labels and seen.evidence["labelled"] and not seen.evidence["unlabelled"]:
        return True
    unfiltered = tally.unfiltered.get(name)
    if (
        unfiltered
        and _mostly_words(unfiltered)
        and not BOOLEANS.keys() >= {*map(str.lower, unfiltered)}
    ):
        return True
    if seen.kind == "text":
        return _mostly_words(seen.levels)
    found, booleans = tally.findings.get(("word", name)), tally.examples.get(("boolean", name))
    words = found.count if found else 0
    # True and false are 1 and 0 on their own, and words in other company.
    as_words = booleans.count if booleans and (words or not seen.binary) else 0
    return words + as_words > seen.numbers - as_words
