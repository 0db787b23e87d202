"""Judges a whole-file tally: how to read it, what to refuse, and the coding that results."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from .coding import Coding, Covariate
from .cohort import CENSORING_WORDS, EVENT_WORDS, MISSING_LEVEL, cut_levels
from .errors import InputError, counted, listed, refuse_all, suggestion
from .layout import Layout
from .limits import MAX_LEVELS
from .parsing.dates import settle_date_order
from .parsing.numbers import parse_numbers, settle_decimals
from .parsing.text import MISSING_VALUES, matches, plain_number
from .tally import ColumnTally, Reading, Tally

ID_NAME = re.compile(r"(.*[_ .])?(id|mrn|ssn|seqno|pt_code|id_code)|(pat(ient)?|subject|p)id", re.I)
_FAULTS = {
    "missing": "is missing in {rows}. Fill them in, or leave them out with --missing drop.",
    "missing for prediction": "is missing in {rows}. Fill them in, or remove those rows.",
    "word": "holds numbers, but has other text in {rows}. Correct it, declare it with "
    "--missing-codes, or name the column in --categorical if it holds categories.",
    "infinite": "is infinite, or beyond 1e100, in {rows}. Correct them or leave them empty.",
    "date": "is not a date in {rows}. Write dates like 2020-12-31, 12/31/2020 or 31DEC2020 with "
    "a four-digit year, check --date-order, or declare the text with --missing-codes.",
    "negative time": "has a negative value in {rows}. Correct them, or if the value is a code, "
    "give it to --missing-codes with --missing drop.",
    "negative weight": "has a negative weight in {rows}. Correct them.",
    "empty interval": "is not before the time column in {rows}, so they are never at risk. "
    "Correct them, or add a fraction of a unit to same-day times.",
    "date before start": "is before the start of follow-up in {rows}. Correct the dates, or "
    "leave the rows out with --missing drop.",
}


def _evidence(tally: Tally, kind: str) -> dict[str, Counter[str]]:
    return {name: seen.evidence for name, seen in tally.columns.items() if seen.kind == kind}


def _numeric_levels(seen: ColumnTally) -> list[str]:
    levels = list(seen.levels)
    values = parse_numbers(pa.array(levels, pa.string()), (), None, True)[0]
    return [level for level, value in zip(levels, values, strict=True) if not np.isnan(value)]


def _is_text(tally: Tally, name: str) -> bool:
    """Mostly words, and not a measurement that is often written as a word."""
    seen = tally.columns[name]
    if seen.kind == "text":
        numeric = _numeric_levels(seen)
        count = sum(seen.levels[level] for level in numeric)
        return 2 * count < seen.levels.total() and len(numeric) <= 10
    words = tally.findings.get(("word", name))
    return words is not None and words.count > seen.numbers


def settle_reading(tally: Tally, layout: Layout, reading: Reading) -> Reading:
    """The reading that this tally supports; the scan is final when that is the one it used."""
    free = [n for n in layout.covariates if n not in layout.categorical | layout.numeric]
    text = frozenset(name for name in free if _is_text(tally, name))
    numbers = _evidence(tally, "number")
    total = sum(numbers.values(), Counter())
    if layout.spec.decimal is None:
        if (total["comma"] or total["unsure_comma"]) and total["unexamined"]:
            return replace(reading, text_columns=text, careful=True)
        reading = replace(reading, decimals=reading.decimals | settle_decimals(numbers, False)[0])
    order = settle_date_order(_evidence(tally, "date"))[0] if not layout.spec.date_order else None
    return replace(reading, text_columns=text, date_order=reading.date_order or order)


def refuse_many_levels(tally: Tally, layout: Layout) -> None:
    """Called after every chunk, so that an identifier is refused before it fills the memory."""
    for name, seen in tally.columns.items():
        if len(seen.levels) > MAX_LEVELS:
            if name == layout.spec.event:
                raise InputError(_event_problems(tally, layout)[0])
            if name not in layout.categorical and 2 * len(_numeric_levels(seen)) > len(seen.levels):
                raise InputError(
                    f"Column {name!r} holds numbers, but has other text in many rows. Correct "
                    "it, or declare that text with --missing-codes."
                )
            raise InputError(
                f"Column {name!r} has more than {MAX_LEVELS} different values, the limit for a "
                "category. If it is an identifier or a date, leave it out with --covariates."
            )


def refuse_faults(tally: Tally, layout: Layout, prefers_comma: bool, outcome: bool) -> None:
    spec = layout.spec
    problems = [
        f"{origin} has {counted(count, 'row')} with more or fewer fields than it has column "
        "names. It may be truncated or hold an unquoted delimiter; export it again."
        for origin, count in tally.ragged.items()
    ]
    if spec.decimal is None:
        problems += settle_decimals(_evidence(tally, "number"), prefers_comma)[1]
    if spec.date_order is None:
        problems += settle_date_order(_evidence(tally, "date"))[1]
    for (fault, name), found in tally.findings.items():
        rows = f"{counted(found.count, 'row')} (first: data row {found.row:,} of {found.origin})"
        template = _FAULTS[fault if outcome or fault != "missing" else "missing for prediction"]
        problems.append(f"Column {name!r} {template.format(rows=rows)}")
    if outcome and spec.event:
        problems += _event_problems(tally, layout)
    refuse_all(problems, most=40)


def _event_problems(tally: Tally, layout: Layout) -> list[str]:
    name, value = layout.spec.event or "", layout.spec.event_value
    found = sorted(tally.columns[name].levels)
    if value is None and all(matches(text, EVENT_WORDS + CENSORING_WORDS) for text in found[:999]):
        return []
    if len(found) > (12 if value is None else MAX_LEVELS):
        return [
            f"The event column {name!r} has too many different values. Check --event, or name "
            "the value that means the event with --event-value."
        ]
    if value is not None:
        return []
    return [
        f"The event column {name!r} holds {listed(found, 12)}, not 0/1, true/false or yes/no. "
        "Name the value that means the event with --event-value; the others are censoring."
    ]


def refuse_empty(tally: Tally, layout: Layout) -> None:
    spec = layout.spec
    if not tally.rows_kept:
        reasons = "".join(f" {why}: {n:,}." for why, n in tally.excluded.items() if n)
        raise InputError(f"No rows are left to fit, of {tally.rows_read:,} read.{reasons}")
    if not tally.events:
        found = list(tally.columns[spec.event].levels) if spec.event else []
        where = (
            f" Column {spec.event!r} holds {listed(sorted(found))}." if 0 < len(found) < 13 else ""
        )
        raise InputError(f"The data has no events.{where} Check --event and --event-value.")


def looks_like_identifier(name: str, seen: ColumnTally, asked_for: bool) -> bool:
    if seen.kind == "text":
        return len(seen.levels) > max(20, seen.levels.total() / 2)
    if not seen.whole or seen.numbers < 30 or seen.high - seen.low < 20:
        return False
    named_so = ID_NAME.fullmatch(name) is not None
    counts_rows = seen.numbers <= seen.high - seen.low + 1 < 1.5 * seen.numbers and seen.distinct
    return named_so and seen.distinct if asked_for else named_so or counts_rows


def choose_coding(tally: Tally, layout: Layout) -> Coding:
    covariates, problems = [], []
    for name in layout.covariates:
        rule, levels = layout.rule(name), None
        declared = name in layout.categorical | layout.numeric
        asked_for = layout.spec.covariates is not None
        if not declared and looks_like_identifier(name, tally.columns[name], asked_for):
            problems.append(
                f"Column {name!r} looks like an identifier, not a risk factor. Leave it out with "
                "--covariates, give it to --id, or set its type in the study file."
            )
        elif name in tally.levels_kept:
            levels = _sorted_levels(name, tally, layout)
            if len(levels) < 2:
                problems.append(f"Column {name!r} is constant. Leave it out with --covariates.")
            elif rule.reference is not None and rule.reference not in levels:
                problems.append(
                    f"Column {name!r} has no level {rule.reference!r} to be the reference."
                    f"{suggestion(rule.reference, levels)} Its levels are {listed(levels)}."
                )
            levels.sort(key=lambda level: level != rule.reference)  # noqa: B023
        varies = name not in layout.constant
        covariates.append(
            Covariate(name=name, label=rule.label or name, varies=varies, levels=levels)
        )
    refuse_all(problems)
    coding = Coding(covariates=covariates)
    names = Counter([term.name for term in coding.terms] + [c.name for c in covariates if c.levels])
    if clashes := [name for name, count in names.items() if count > 1]:
        raise InputError(f"Two terms would be called {listed(clashes)}. Rename a column.")
    return coding


def _sorted_levels(name: str, tally: Tally, layout: Layout) -> list[str]:
    rule, found = layout.rule(name), tally.levels_kept[name]
    if rule.cuts:
        groups = dict.fromkeys(rule.rename.get(level, level) for level in cut_levels(rule))
        levels = [level for level in groups if level in found]
    else:
        levels = sorted(level for level in found if level != MISSING_LEVEL)
        if all(plain_number(level) is not None for level in levels):
            levels.sort(key=float)
    return levels + [MISSING_LEVEL] * (MISSING_LEVEL in found)


def refuse_unknown_levels(tally: Tally, coding: Coding, remedy: str) -> None:
    problems = []
    for column in coding.covariates:
        unknown = sorted(set(tally.levels_kept.get(column.name, ())) - set(column.levels or ()))
        if unknown:
            which = f": {listed(unknown)}" if len(unknown) <= 8 else ""
            problems.append(
                f"Column {column.name!r} has {counted(len(unknown), 'unknown level')}{which}. "
                f"The study knows {listed(column.levels or ())}. {remedy}"
            )
    refuse_all(problems)


def refuse_vanished_levels(tally: Tally, coding: Coding) -> None:
    refuse_all(
        [
            f"Column {column.name!r} no longer has the level {listed(gone)}. If that is intended, "
            "refresh with --new-levels."
            for column in coding.covariates
            if (gone := [v for v in column.levels or () if v not in tally.levels_kept[column.name]])
        ]
    )


def looks_like_codes(seen: ColumnTally) -> bool:
    return seen.kind == "number" and seen.whole and 2 <= seen.high - seen.low <= 9


def _lookalikes(names: Iterable[str]) -> list[str]:
    groups = defaultdict(list)
    for name in sorted(names):
        folded = " ".join(normalize("NFKC", name).casefold().rstrip(".").split())
        groups[folded if (number := plain_number(folded)) is None else number].append(name)
    return [name for group in groups.values() if len(group) > 1 for name in group]


def notices(tally: Tally, layout: Layout) -> list[str]:
    found = cohort_notices(tally.excluded, tally.levels_kept, tally.centers.values())
    undeclared = [n for n in layout.covariates if n not in layout.categorical | layout.numeric]
    if coded := [name for name in undeclared if looks_like_codes(tally.columns[name])]:
        found.append(
            f"Read as numbers, though they hold only a few whole values: {listed(coded)}. "
            "If they are codes for categories, name them in --categorical."
        )
    for name, seen in tally.columns.items():
        if seen.evidence["percent"] and (seen.evidence["bare"] or "unexamined" in seen.evidence):
            found.append(f"Only some values of {name!r} have a percent sign; 5% was read as 5.")
    return found


def cohort_notices(
    excluded: Mapping[str, int], levels_of: Mapping[str, Iterable[str]], centers: Collection[str]
) -> list[str]:
    """The notices that a study can word again from its manifest, when its centers change."""
    found = [
        f"{counted(count, 'row')} left out. {reason}."
        for reason, count in excluded.items()
        if count and not reason.startswith("Fails the rule")
    ]
    for name, levels in levels_of.items():
        if alike := _lookalikes(levels):
            found.append(
                f"Column {name!r} has levels that differ only in spelling: {listed(alike)}. They "
                "were kept apart; 'rename' in the study file can merge them."
            )
    if alike := _lookalikes(centers):
        found.append(f"Centers with nearly the same name were kept apart: {listed(alike)}.")
    if odd := sorted(name for name in centers if name and name.lower() in MISSING_VALUES):
        found.append(
            f"{listed(odd)} was read as the name of a center. If it means missing, give it "
            "to --missing-codes."
        )
    return found
