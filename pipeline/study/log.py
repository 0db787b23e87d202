"""Each run's log file, which takes whatever the logger "tvcox" and its children are told."""

import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...data_schema.errors import TvcoxError

_PACKAGE = logging.getLogger("tvcox")
_PACKAGE.addHandler(logging.NullHandler())


def traceback_without_values(error: BaseException) -> str:
    """Every frame of the error and of its causes, but only texts that cannot quote a patient."""
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)
    return "\nThat led to:\n".join(
        "Traceback (most recent call last):\n"
        + "".join(traceback.format_tb(link.__traceback__))
        + _headline(link)
        for link in reversed(chain)
    )


def _headline(error: BaseException) -> str:
    from_system = isinstance(error, OSError) and error.errno is not None
    if isinstance(error, TvcoxError) or from_system:
        return f"{type(error).__name__}: {error}"
    return f"{type(error).__name__} (its text is withheld, since it may quote the data)"


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = f"{self.formatTime(record)} {record.levelname} {record.name}: {record.getMessage()}"
        if record.exc_info and record.exc_info[1]:
            line += "\n" + traceback_without_values(record.exc_info[1])
        return line


class _File(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A log that cannot be written, as on a full disk, must not end or clutter the run."""


class _AsBefore(logging.Handler):
    """Gives the program's own handlers what they would have got without the run's log."""

    def emit(self, record: logging.LogRecord) -> None:
        if logging.root.handlers:
            logging.root.callHandlers(record)


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    """Appends, so that a resumed run continues its log."""
    file = _File(path, encoding="utf-8", errors="backslashreplace")
    file.setFormatter(_Formatter())
    handlers: list[logging.Handler] = [file]
    level, propagate = _PACKAGE.level, _PACKAGE.propagate
    widened = not _PACKAGE.isEnabledFor(logging.INFO)
    if widened:
        if propagate:
            handlers.append(_AsBefore(_PACKAGE.getEffectiveLevel()))
        _PACKAGE.setLevel(logging.INFO)
        _PACKAGE.propagate = False
    for handler in handlers:
        _PACKAGE.addHandler(handler)
    try:
        yield
    finally:
        for handler in handlers:
            _PACKAGE.removeHandler(handler)
        if widened:
            _PACKAGE.setLevel(level)
            _PACKAGE.propagate = propagate
        with suppress(OSError):
            file.close()
