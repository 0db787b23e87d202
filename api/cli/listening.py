"""Shows what a study has to say beside its results."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from . import output

if TYPE_CHECKING:
    from tvcox.pipeline.study.session import Listener


@contextmanager
def listening() -> Iterator["Listener"]:
    """Prints at the end, also after a failure, so that no progress bar draws over it."""
    from tvcox.pipeline.study.session import Listener

    said: list[str] = []
    warned: list[str] = []
    try:
        yield Listener(show=said.append, show_warning=warned.append)
    finally:
        for text in said:
            output.say(text)
        for text in warned:
            output.complain(text, "Warning")
