"""Plain values in one zip file, as JSON and NumPy arrays. Reading runs no code."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sksysid.models import Curve, Param

_INDEX, _KIND = "model.json", "sksysid"
_MOST_BYTES, _MOST_INDEX_BYTES = 2**30, 2**26  # once they are unpacked
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, MemoryError
MISMATCHES = KeyError, IndexError, TypeError, AttributeError, ValueError


class Code:
    """It stands for a function, which no file holds."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code)


def _with_state(kind: type, state: dict[str, Any]) -> Any:
    found: Any = object.__new__(kind)
    vars(found).update(state)
    return found


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "tuple": tuple,
    "dict": dict,
    "float": float,
    "objects": lambda items: np.fromiter(items, object),
    "scalar": lambda array: array[()],
    "bunch": lambda entries: Bunch(**entries),
    "param": lambda state: _with_state(Param, state),
    "curve": lambda state: _with_state(Curve, state),
    "code": lambda _: Code(),
}


def _encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    """All but None, numbers, text and lists become ``{kind: content}``."""
    if isinstance(value, np.str_):
        return str(value)
    if isinstance(value, np.generic):
        return {"scalar": _encoded(np.array(value), arrays)}
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple | range):
        items = [_encoded(own, arrays) for own in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Bunch | Param | Curve):
        state: Any = value if isinstance(value, Bunch) else value.__getstate__()
        kind = next(k for k in (Bunch, Param, Curve) if isinstance(value, k))
        return {kind.__name__.lower(): _encoded(dict(state), arrays)}
    if isinstance(value, dict):
        return {"dict": [_encoded([*own], arrays) for own in value.items()]}
    if callable(value) or isinstance(value, Code):
        return {"code": None}
    if not hasattr(value, "__array__"):
        raise ValueError(
            f"A {type(value).__name__} among the settings cannot be saved. Give plain "
            "numbers and arrays, or use pickle."
        )
    if (array := np.asarray(value)).dtype.hasobject:
        return {"objects": _encoded(array.tolist(), arrays)}
    arrays.append(array)
    return {"array": len(arrays) - 1}


def _decoded(value: Any, read: Callable[[int], np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decoded(own, read) for own in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    return (
        read(content) if kind == "array" else _BUILDERS[kind](_decoded(content, read))
    )


def as_read(value: Any) -> Any:
    """Return what a file would give back."""
    arrays: list[np.ndarray] = []
    return _decoded(_encoded(value, arrays), arrays.__getitem__)


def write(path: Path, number: int, content: Any) -> None:
    """Any file of that name stays as it was, until the new one is whole."""
    arrays: list[np.ndarray] = []
    index = {"kind": _KIND, "format": number, "content": _encoded(content, arrays)}
    text = json.dumps(index, allow_nan=False)
    _check_size(path, len(text), sum(own.nbytes + 256 for own in arrays))
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                draft.chmod(path.stat().st_mode & 0o777)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(_INDEX, text)
                for k, array in enumerate(arrays):
                    with archive.open(f"arrays/{k}.npy", "w") as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"{path} cannot be saved: create its folder."
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path, newest: int) -> tuple[int, Any]:
    """Return the format's number, and the content."""
    with path.open("rb") as file:
        if (start := file.read(2)) != b"PK"[: len(start)]:
            raise _foreign(path)
        try:
            archive = zipfile.ZipFile(file)
        except _DAMAGE as error:
            raise damaged(path, error) from error
        sizes = {own.filename: own.file_size for own in archive.infolist()}
        if _INDEX not in sizes:
            raise _foreign(path)
        _check_size(path, sizes[_INDEX], sum(sizes.values()) - sizes[_INDEX])

        def array(k: int) -> np.ndarray:
            del sizes[name := f"arrays/{k}.npy"]  # so that none is unpacked twice
            with archive.open(name) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        try:
            index = json.loads(archive.read(_INDEX))
            is_ours = isinstance(index, dict) and index.get("kind") == _KIND
            if is_ours and index["format"] <= newest:
                return index["format"], _decoded(index["content"], array)
        except (*_DAMAGE, *MISMATCHES, OSError) as error:
            raise damaged(path, error) from error
    if not is_ours:
        raise _foreign(path)
    raise ValueError(
        f"{path} was saved in the newer format {index['format']}, but this version of "
        f"sksysid reads formats up to {newest}. Upgrade sksysid to load it."
    )


def damaged(path: Path, error: BaseException) -> ValueError:
    return ValueError(
        f"{path} is truncated or damaged ({type(error).__name__}: {error}). Copy it "
        "again, or save the model anew."
    )


def _foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not a file that sksysid.save wrote. If it is a pickle that you "
        "trust, open it with pickle.load."
    )


def _check_size(path: Path, index: int, arrays: int) -> None:
    if index > _MOST_INDEX_BYTES or arrays > _MOST_BYTES:
        raise ValueError(
            f"{path} is too large: it unpacks to {index >> 20} MiB of JSON and "
            f"{arrays >> 20} MiB of arrays, and the limits are "
            f"{_MOST_INDEX_BYTES >> 20} and {_MOST_BYTES >> 20}. A model of that size "
            "needs pickle."
        )
