"""What a pickle holds: a format number, and what the user gave or got.

Every pickle names `blank` in this module, and nothing else of cvxlap's, so that function must never move.
To change what an object stores, raise `FORMAT` and add a step to `migrations.py`.
"""

import copyreg
import importlib
from typing import Any, ClassVar

from cvxlap.errors import NewerFormatError
from cvxlap.migrations import flat_state, from_format_0, from_format_1

FORMAT = 2
_CONTENTS = "_cvxlap"
"""The key of the state that holds the format and the contents. The others are the object's attributes."""
_CLASSES: dict[str, type["Stored"]] = {}


class Stored:
    """An object that users may pickle. Its attributes are stored as they are, but for `_not_stored`."""

    _stored_as: ClassVar[str]
    """Its name in pickles, which stays the same if the class is renamed or moved."""
    _not_stored: ClassVar[tuple[str, ...]] = ()

    def _stored_contents(self) -> dict[str, Any]:
        """Only built-in types, arrays, the user's own objects and other `Stored` ones."""
        return {}

    def _restore_contents(self, contents: dict[str, Any]) -> None:
        """Set the attributes in `_not_stored`."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "_stored_as" in vars(cls):
            _CLASSES[cls._stored_as] = cls

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        if "_stored_as" in vars(type(self)):
            return blank, (self._stored_as, FORMAT), self.__getstate__()
        return copyreg.__newobj__, (type(self),), self.__getstate__()  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        attributes = self._without_machinery(flat_state(super().__getstate__()))
        return attributes | {_CONTENTS: (FORMAT, self._stored_contents())}

    def _without_machinery(self, attributes: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in attributes.items() if name not in self._not_stored}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict) and _CONTENTS in state:
            attributes = dict(state)
            number, contents = attributes.pop(_CONTENTS)
            _refuse_newer(number)
        else:
            attributes, contents = from_format_0(self._stored_as, state)
            attributes, number = self._without_machinery(attributes), 1
        if number == 1:
            contents = from_format_1(self._stored_as, contents)
        if inherited := getattr(super(), "__setstate__", None):
            inherited(attributes)
        else:
            for name, value in attributes.items():
                object.__setattr__(self, name, value)  # It fills slots and frozen dataclasses too.
        self._restore_contents(contents)


def blank(stored_as: str, number: int) -> Stored:
    """An object for a pickle's state to fill. A newer format is refused before that state is read."""
    _refuse_newer(number)
    if stored_as not in _CLASSES:
        importlib.import_module("cvxlap.estimators")  # `import cvxlap` leaves only these out.
    return object.__new__(_CLASSES[stored_as])


def _refuse_newer(number: int) -> None:
    if number > FORMAT:
        raise NewerFormatError(
            f"This pickle is in cvxlap's format {number}, and the installed version reads formats up to "
            f"{FORMAT}. Upgrade it with: pip install --upgrade cvxlap"
        )
