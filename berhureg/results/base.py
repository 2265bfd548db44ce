"""One versioned state behind `save`, `load`, pickle and copying."""

from __future__ import annotations

import copy
import dataclasses
import os
from typing import Any, ClassVar

from berhureg.errors import BerhuregError, StorageError
from berhureg.storage import archive as storage


def as_plain(value: Any) -> Any:
    """Turn nested dataclasses into dicts, without copying their arrays."""
    if not dataclasses.is_dataclass(value):
        return value
    return {field.name: as_plain(getattr(value, field.name)) for field in dataclasses.fields(value)}


class Saveable:
    """An object that is rebuilt from plain data which names none of our classes."""

    _kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type[Saveable]]] = {}

    def __init_subclass__(cls) -> None:
        Saveable._kinds.setdefault(cls._kind, cls)

    def _to_state(self, portable: bool) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        raise NotImplementedError

    def _state(self, portable: bool = True) -> dict[str, Any]:
        return {"format": storage.FORMAT, "kind": self._kind, **self._to_state(portable)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this object to a file that `berhureg.load` opens, in this or any later release.

        Parameters
        ----------
        path : str or path
            An earlier file there is replaced only once the new one is complete.
        """
        storage.write_state(self._state(), path)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._state(),)

    def __copy__(self) -> Any:
        return self._from_state(self._state(portable=False))

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        # The state is never changed in place, so a copy may share its arrays.
        return copy.copy(self)


def _restore(state: dict[str, Any]) -> Any:
    storage.check_format(state)
    try:
        if state["format"] == 1 and "design" in state:
            added: dict[str, Any] = {"fingerprints": None, "attached": [], "notes": []}
            state = {**state, "design": {**added, **state["design"]}}
        return Saveable._kinds[state["kind"]]._from_state(state)
    except BerhuregError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise StorageError(f"The saved state is damaged or incomplete: {error!r}.") from error


# Pickles name this function by its place at the package's top, which never moves.
_restore.__module__ = "berhureg"


def load(path: str | os.PathLike[str]) -> Any:
    """Open a model or a result that `save` wrote.

    Loading evaluates the saved formula, which is Python code: open only files that you trust.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    PenalizedHuber, PenalizedHuberResults or BootstrapResults
        Whichever was saved.
    """
    return _restore(storage.read_state(path))
