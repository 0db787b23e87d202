"""Tracebacks that are safe to log. A library's error may quote the value that it choked on."""

import traceback

from ..data_schema.errors import TvcoxError


def traceback_without_values(error: BaseException) -> str:
    """Every frame of the error and of its causes, but only texts that cannot quote a patient."""
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)
    return "\nThat led to:\n".join(
        "Traceback (most recent call last):\n"
        + "".join(traceback.format_tb(link.__traceback__))
        + headline(link)
        for link in reversed(chain)
    )


def headline(error: BaseException) -> str:
    if not error.args:
        return type(error).__name__
    from_system = isinstance(error, OSError) and error.errno is not None
    if isinstance(error, TvcoxError) or from_system:
        return f"{type(error).__name__}: {error}"
    return f"{type(error).__name__} (its text is withheld, since it may quote the data)"
