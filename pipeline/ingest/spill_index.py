"""What the driver keeps of spilled rows: totals by center, and where the segments lie."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from ...tasks.ingest.encode import keys_of
from ...tasks.ingest.narrowing import CenterTotals, Dropped
from ...tasks.ingest.spill import Segment, Spilled

_TOTALS_MERGED_AT_ONCE = 32


class SpillIndex:
    def __init__(self) -> None:
        self.segments: list[Segment] = []
        self.n_chunks = 0
        self.dropped: Dropped = Counter()
        self._totals: list[CenterTotals] = []
        self._last_center_in: dict[str, str] = {}
        """By the path of each file that is still there."""

    def add(self, spilled: Spilled) -> None:
        self.dropped.update(spilled.dropped)
        if spilled.totals:
            self.segments += spilled.segments
            self.n_chunks += 1
            self._totals.append(spilled.totals)
        for segment in spilled.segments:
            if path := segment.path:
                before = self._last_center_in.get(path, "")
                self._last_center_in[path] = max(before, segment.last_center)
        if len(self._totals) > _TOTALS_MERGED_AT_ONCE:
            self._totals = [CenterTotals.merged(self._totals)]

    def totals(self) -> CenterTotals | None:
        return CenterTotals.merged(self._totals) if self._totals else None

    def segments_of(self, names: Sequence[str]) -> list[Segment]:
        """All that may have rows of these centers, which are in order of name."""
        return [segment for segment in self.segments if segment.may_hold(names[0], names[-1])]

    def keep_only(self, names: Sequence[str]) -> None:
        """Frees what it can of the rows of all but these centers, which are in order of name."""
        if held := [segment for segment in self.segments if segment.memory]:
            keys = keys_of(names)
            for segment in held:
                segment.keep_only(keys)
        for path, last_center in list(self._last_center_in.items()):
            if not names or last_center < names[0]:
                del self._last_center_in[path]
                with suppress(OSError):  # Its folder is removed in the end.
                    os.unlink(path)
