"""The file format of saved models: a zip archive of JSON and ``.npy`` arrays, without pickle.

``state.json`` holds the state. In it ``{"$array": name}`` stands for the array in that member of
the archive, and ``{"$float": "nan"}`` for a number that JSON cannot hold. A key of the state that
starts with ``$`` gets a second one.
"""

from __future__ import annotations

import contextlib
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from berhureg.errors import StorageError
from berhureg.storage.migrations import check_format

_STATE_MEMBER = "state.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def write_state(state: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a state to a file, which is replaced only once the new one is complete.

    A state is nested dicts with string keys, lists, strings, numbers, booleans, None, and numeric
    or boolean arrays. Anything else raises `StorageError`.
    """
    arrays: dict[str, np.ndarray] = {}
    document = json.dumps(_to_json(state, arrays, "state"), allow_nan=False)
    target = os.path.realpath(_checked_path(path))
    if os.path.exists(target) and not os.path.isfile(target):
        raise StorageError(f"Cannot save to {target!r}, which is not a file. Give a file's name.")
    partial = os.path.join(os.path.dirname(target), f".berhureg-{secrets.token_hex(8)}.tmp")
    try:
        with open(partial, "xb") as file:
            with contextlib.suppress(OSError):  # a new file keeps the permissions of the umask
                shutil.copymode(target, partial)
            _write_archive(file, document, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        if error.filename == partial:
            error.filename = os.fspath(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)


def read_state(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read what `write_state` wrote. A damaged, foreign or newer file raises `StorageError`."""
    with open(_checked_path(path), "rb") as file:
        is_pickle = file.read(1) == b"\x80"
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(archive.read(_STATE_MEMBER))
                check_format(document)
                return dict(_from_json(document, archive))
        except StorageError as error:
            raise StorageError(f"Cannot load {os.fspath(path)!r}. {error}") from None
        except _DAMAGE as error:
            problem = (
                "it looks like a pickle. Read it with pickle or joblib, if you trust it"
                if is_pickle
                else "it is truncated or damaged, or save() did not write it. Copy or save it again"
            )
            raise StorageError(f"Cannot load {os.fspath(path)!r}: {problem}.") from error


def _checked_path(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise StorageError(f"The path must be a string or a Path, not a {type(path).__name__}.")
    return os.path.expanduser(path)


def _write_archive(file: IO[bytes], document: str, arrays: Mapping[str, np.ndarray]) -> None:
    # A ZipInfo has a fixed date, so that equal states give equal files. Floats hardly compress.
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_STATE_MEMBER), document, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _to_json(value: Any, arrays: dict[str, np.ndarray], key: str) -> Any:
    if isinstance(value, np.bool_ | np.integer | np.floating):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [_to_json(item, arrays, key) for item in value]
    if isinstance(value, Mapping) and all(isinstance(name, str) for name in value):
        return {
            "$" * name.startswith("$") + name: _to_json(item, arrays, name)
            for name, item in value.items()
        }
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        arrays[name := f"arrays/{len(arrays)}.npy"] = value
        return {"$array": name}
    raise StorageError(f"Cannot save {key!r}: this {type(value).__name__} is not plain data.")


def _from_json(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_from_json(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" in value:
        return _read_array(archive, value["$array"])
    return {key.removeprefix("$"): _from_json(item, archive) for key, item in value.items()}


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # The checksum is verified at the end of a member, and a damaged header must not be trusted.
    with archive.open(name) as member:
        while member.read(1 << 22):
            pass
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)
