"""What needs scikit-learn itself. It is optional and slow to import, so this loads on demand."""

from sklearn import exceptions

from tvcox.data_schema.errors import InputError


class NotFittedError(InputError, exceptions.NotFittedError):
    """Handlers written for tvcox and for scikit-learn both catch it."""
