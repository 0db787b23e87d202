"""scikit-learn's protocol for parameters, with a memory of which ones the user gave.

A given argument wins over a study file, and a default does not. The value cannot tell the two
apart: `ties="breslow"` may be either.
"""

import inspect
from collections.abc import Callable
from copy import deepcopy
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, cast

from tvcox.data_schema.errors import InputError, suggestion

if TYPE_CHECKING:
    from sklearn.utils.metadata_routing import MetadataRequest

Constructor = TypeVar("Constructor", bound=Callable[..., None])


def notes_given_arguments(constructor: Constructor) -> Constructor:
    """For the `__init__` of `Parameters`, which cannot itself see what its caller left out."""
    signature = inspect.signature(constructor)

    @wraps(constructor)
    def construct(self: "Parameters", *positional: Any, **named: Any) -> None:
        constructor(self, *positional, **named)
        self._given = frozenset(signature.bind(self, *positional, **named).arguments) - {"self"}

    return cast(Constructor, construct)


class Parameters:
    """A base class whose subclass stores each argument in an attribute of the same name."""

    _defaults: ClassVar[dict[str, Any]]
    _given: frozenset[str] = frozenset()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if Parameters in cls.__bases__:
            parameters = inspect.signature(cls).parameters
            cls._defaults = {name: parameter.default for name, parameter in parameters.items()}

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in self._defaults:
            self._given |= {name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an older tvcox lacks some arguments, and does not say which were given."""
        changed = frozenset(
            name
            for name, default in self._defaults.items()
            if repr(state.get(name, default)) != repr(default)
        )
        vars(self).update(self._defaults | {"_given": changed} | state)

    def _given_arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._defaults if name in self._given}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments of the constructor.

        Parameters
        ----------
        deep : bool, default True
            For scikit-learn. There are no nested estimators.

        Returns
        -------
        dict
            Each argument by name. One that is left to a study file or a preset is None, so that
            a model built from this dict leaves it there too.
        """
        given = self._given_arguments()
        if given.get("config") is None and given.get("preset") is None:
            return self._defaults | given
        return dict.fromkeys(self._defaults) | given

    def set_params(self, **parameters: Any) -> Self:
        """Change arguments of the constructor, for the next `fit`.

        Parameters
        ----------
        **parameters
            They count as given, so they win over a study file.

        Returns
        -------
        TimeVaryingCox
            This model.
        """
        for name in parameters:
            if name not in self._defaults:
                raise InputError(f"Unknown parameter {name!r}.{suggestion(name, self._defaults)}")
        for name, value in parameters.items():
            setattr(self, name, value)
        return self

    def get_metadata_routing(self) -> "MetadataRequest":
        """What scikit-learn may route to this model, where routing is enabled: nothing.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
        """
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        # A Pipeline always routes this, if only as None. Real weights stay an error.
        request.score.add_request(param="sample_weight", alias=None)
        return request

    def __sklearn_clone__(self) -> Self:
        return type(self)(**deepcopy(self._given_arguments()))

    def __repr__(self) -> str:
        given = self._given_arguments().items()
        shown = ", ".join(f"{name}={value!r}" for name, value in given if value is not None)
        return f"{type(self).__name__}({shown})"
