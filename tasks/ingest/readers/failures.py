"""Words a library's refusal of a file, whose own message may quote a patient's row."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from lzma import LZMAError

import pyarrow as pa

from ....data_schema.errors import InputError, TvcoxError
from .base import UNREADABLE

_CUT_SHORT = (EOFError, zlib.error, LZMAError)
_MALFORMED = (OSError, zipfile.BadZipFile, pa.ArrowInvalid)


@contextmanager
def guarded(origin: object, *refusals: type[Exception]) -> Iterator[None]:
    """Wraps a call into a library, and none of our own work: our bugs are not the file's fault.

    `refusals` are the further errors by which that library says that a file is unsound.
    """
    try:
        yield
    except (TvcoxError, MemoryError):
        raise
    except PermissionError:
        raise InputError(f"You may not read {origin}. Check its permissions.") from None
    except pa.ArrowNotImplementedError:
        raise InputError(
            f"{origin} uses a column type or compression that pyarrow cannot read. Upgrade "
            "pyarrow, or export plain numbers, text and dates."
        ) from None
    except (*_CUT_SHORT, *_MALFORMED, *refusals) as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise  # The disk or the network failed, and says so itself.
        cause = "truncated or damaged" if isinstance(error, _CUT_SHORT) else UNREADABLE
        raise InputError(
            f"Cannot read {origin}: it is {cause} ({type(error).__name__}). Export it again."
        ) from None


def truncated(origin: object, sign: str) -> InputError:
    return InputError(f"{origin} is truncated: {sign}. Copy or export it again.")


def password_protected(origin: object) -> InputError:
    return InputError(f"{origin} is protected by a password. Save a copy without it.")
