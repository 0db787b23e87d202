"""What the cells of a column show about how it is written."""

from collections import Counter

import numpy as np


class Evidence(Counter[str]):
    """Counts cells by their form, and keeps the place of the first of each form."""

    def __init__(self) -> None:
        super().__init__()
        self.first: dict[str, int] = {}
        self.codes_met: set[str] = set()
        """The missing codes that some cell holds."""

    def note(self, form: str, cells: np.ndarray) -> None:
        if cells.any():
            self[form] += int(cells.sum())
            self.first.setdefault(form, int(cells.argmax()))
