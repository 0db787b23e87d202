"""Each run's log file, which takes whatever the logger "tvcox" and its children are told."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...tasks.tracebacks import traceback_without_values

_PACKAGE = logging.getLogger("tvcox")
_PACKAGE.addHandler(logging.NullHandler())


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
