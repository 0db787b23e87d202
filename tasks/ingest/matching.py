"""Finds the values that a study names among a column's cells, whatever type stores them."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from functools import cached_property
from typing import TypeVar

from .parsing.text import folded, is_padded, plain_number, spelling

Key = TypeVar("Key", bound=Hashable)
# Above this, floats no longer tell neighbouring whole numbers apart, and ids would merge.
_LARGEST_EXACT = 2.0**53


def number_of(text: str) -> float | None:
    number = plain_number(spelling(text).removesuffix("%"))
    return number if number is not None and abs(number) < _LARGEST_EXACT else None


def places_by(keys: Iterable[Key | None]) -> dict[Key, list[int]]:
    """The places at which each key stands, but for None and NaN."""
    places = defaultdict(list)
    for place, key in enumerate(keys):
        if key is not None and not (isinstance(key, float) and math.isnan(key)):
            places[key].append(place)
    return dict(places)


def codes_meant(value: str, labels: Mapping[str, str], labels_first: bool) -> list[str]:
    """The codes that a value stands for: those that it labels, or else itself.

    Where 1 is both a code and another code's label, it means what the results show.
    """
    labelled = [code for code, label in labels.items() if folded(label) == folded(value)]
    is_code = spelling(value) in labels
    return labelled if labelled and (labels_first or not is_code) else [value]


class KnownNames:
    """A study's levels or centers, which another format may spell differently."""

    def __init__(self, names: Collection[str]) -> None:
        self._names = list(names)
        self._exact = set(names)

    def __bool__(self) -> bool:
        return bool(self._names)

    def find(self, candidates: Iterable[str | None], by_value: bool) -> str | None:
        """The name that the first possible candidate stands for.

        `by_value` lets 7 stand for 007. It suits stored numbers, which have no spelling.
        """
        texts = [text for text in candidates if text is not None]
        for text in texts:
            if text in self._exact:
                return text
        for text in texts:
            places = self._by_spelling.get(spelling(text), [])
            if not places and by_value and (number := number_of(text)) is not None:
                places = self._by_number.get(number, [])
            if len(places) == 1:
                return self._names[places[0]]
        return None

    @cached_property
    def _by_spelling(self) -> dict[str, list[int]]:
        return places_by(map(spelling, self._names))

    @cached_property
    def _by_number(self) -> dict[float, list[int]]:
        return places_by(map(number_of, self._names))


class Distinct:
    """The distinct texts of one column in one chunk, searched by spelling, number or day."""

    def __init__(
        self,
        texts: list[str | None],
        *,
        any_case: bool,
        stored_as_numbers: bool,
        numbers: Callable[[], Iterable[float]],
        day_of: Callable[[str], float],
    ) -> None:
        self._texts, self._any_case, self._stored_as_numbers = texts, any_case, stored_as_numbers
        self._numbers, self._day_of = numbers, day_of

    def _key(self, text: str) -> str:
        return spelling(text).casefold() if self._any_case else spelling(text)

    def spelled(self, value: str) -> list[int]:
        """The texts that are this value as it is written, or another form of its day."""
        places = self._by_spelling.get(self._key(value), [])
        if not math.isnan(day := self._day_of(value.strip())):
            return places + self._by_day.get(day, [])
        return places

    def equal(self, value: str) -> list[int]:
        """The texts that spell its number in another way, as 007 and 7.00 do for 7."""
        if (number := number_of(value)) is None:
            return []
        if is_padded(value) and not self._stored_as_numbers:
            return []  # Leading zeros are written on purpose, and text would keep them.
        spelled = self.spelled(value)
        return [place for place in self._by_number.get(number, []) if place not in spelled]

    @cached_property
    def _by_spelling(self) -> dict[str, list[int]]:
        return places_by(text and self._key(text) for text in self._texts)

    @cached_property
    def _by_number(self) -> dict[float, list[int]]:
        return places_by(self._numbers())

    @cached_property
    def _by_day(self) -> dict[float, list[int]]:
        return places_by(self._day_of(text or "") for text in self._texts)
