"""How covariates become model terms. A study keeps its coding fixed between releases."""

from functools import cached_property

import xxhash
from pydantic import BaseModel

# An encoded row is float64 throughout: these fields, then the covariates in order of name.
CENTER, TIME, EVENT, ENTRY, WEIGHT, OFFSET, SUBJECT, FIRST_COVARIATE = range(8)


def text_key(text: str) -> float:
    """A 53-bit hash that a float holds exactly, so chunks agree on codes without talking."""
    return float(xxhash.xxh3_64_intdigest(text.encode("utf-8", "replace")) >> 11)


class Covariate(BaseModel):
    name: str
    label: str
    varies: bool
    levels: list[str] | None = None
    """For a categorical column; the reference comes first."""
    codes: dict[str, str] = {}
    """Where levels are named by value labels: the level of each code, for data that has none."""
    as_shown: bool = False
    """A study that was stored without this key keeps stored numbers and names, such as 0.85 for
    85% and 1.2000000476837158 for 1.2, so that an unchanged center has unchanged rows."""
    in_percent: bool = False
    """The study read 85% as 85, so other data that has 0.85 is on another scale."""


class Term(BaseModel):
    name: str
    label: str
    column: str
    varies: bool
    level: str | None = None


class Coding(BaseModel):
    covariates: list[Covariate]

    @property
    def as_shown(self) -> bool:
        """Whether the study's columns, with any role, are read as the source shows them."""
        return all(column.as_shown for column in self.covariates)

    @cached_property
    def terms(self) -> list[Term]:
        terms = []
        for column in self.covariates:
            levels: list[str | None] = [*column.levels[1:]] if column.levels else [None]
            terms += [
                Term(
                    name=column.name if level is None else f"{column.name}={level}",
                    label=column.label if level is None else f"{column.label}: {level}",
                    column=column.name,
                    varies=column.varies,
                    level=level,
                )
                for level in levels
            ]
        return terms

    @cached_property
    def places(self) -> dict[str, list[int]]:
        """For each column, the places of its terms."""
        places: dict[str, list[int]] = {column.name: [] for column in self.covariates}
        for place, term in enumerate(self.terms):
            places[term.column].append(place)
        return places

    @cached_property
    def references(self) -> dict[str, str]:
        """For each categorical column, its reference level."""
        return {column.name: column.levels[0] for column in self.covariates if column.levels}

    def sources(self) -> list[tuple[int, float]]:
        """For each term, its field in an encoded row and its level's key (-1 for a number)."""
        names = sorted(column.name for column in self.covariates)
        field = {name: FIRST_COVARIATE + place for place, name in enumerate(names)}
        return [
            (field[term.column], -1.0 if term.level is None else text_key(term.level))
            for term in self.terms
        ]
