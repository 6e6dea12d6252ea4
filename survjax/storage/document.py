"""A saved model's file: readable JSON with a version and a checksum."""

import hashlib
import json
import math
import os
from pathlib import Path

import numpy as np

from survjax.files import write_result
from survjax.trees import Json, PyTree

FORMAT, VERSION = "survjax model", 2
MAX_BYTES = 2**30


def plain(value: PyTree) -> PyTree:
    """As JSON's own types. It has no NaN or infinity, so those become text that NumPy reads back."""
    if isinstance(value, np.ndarray) and (value.dtype.kind in "biu" or np.isfinite(value).all()):
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def numbers(values: list | np.ndarray, *shape: int, may_lack: bool = False) -> np.ndarray:
    """A stored array, which must have this shape. One length may be -1 for any. Only what `may_lack` can hold NaN."""
    array = np.array(values, float)
    if not may_lack and np.isnan(array).any():
        raise ValueError("it holds NaN where a number is needed")
    if array.size and (array.ndim != len(shape) or any(want not in (-1, has) for want, has in zip(shape, array.shape))):
        raise ValueError(f"an array has the shape {array.shape}, where {shape} is needed")
    return array if array.size else array.reshape([len(array) if length < 0 else length for length in shape])


def rising(values: np.ndarray) -> np.ndarray:
    """Stored times or cumulative hazards, which must not fall along their last axis."""
    with np.errstate(invalid="ignore"):
        if (np.diff(values) < -1e-9 * np.abs(values[..., 1:])).any():
            raise ValueError("its times or its cumulative hazards are out of order")
    return values


def _checksum(content: dict) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _laid_out(value: object, depth: int = 0) -> str:
    """A line for each key and for each row of a matrix."""
    inner, outer = "\n" + "  " * (depth + 1), "\n" + "  " * depth
    if isinstance(value, dict) and value:
        lines = [f"{json.dumps(key, ensure_ascii=False)}: {_laid_out(item, depth + 1)}" for key, item in value.items()]
        return f"{{{inner}{f',{inner}'.join(lines)}{outer}}}"
    if isinstance(value, list) and len(value) > 1 and isinstance(value[0], list):
        return f"[{inner}{f',{inner}'.join(json.dumps(row, ensure_ascii=False) for row in value)}{outer}]"
    return json.dumps(value, ensure_ascii=False)


def write_document(path: str | os.PathLike, content: Json, overwrite: bool = False) -> None:
    """Write the file whole, or leave an earlier one as it was."""
    content = {"format": FORMAT, "version": VERSION} | plain(content)
    text = (_laid_out(content | {"checksum": _checksum(content)}) + "\n").encode()
    if len(text) > MAX_BYTES:
        raise ValueError(f"The model takes {len(text):,} bytes, past the limit of {MAX_BYTES:,}. Save it with times=.")
    write_result(path, text, overwrite, _is_document)


def _is_document(path: Path) -> bool:
    try:
        return bool(read_document(path))
    except ValueError:
        return False


def read_document(path: str | os.PathLike) -> Json:
    """The content of a sound file of a known version."""
    name = repr(os.fspath(path))
    if Path(path).stat().st_size > MAX_BYTES:
        raise ValueError(f"{name} is past the limit of {MAX_BYTES:,} bytes for a saved model. Check the path.")
    try:
        content = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is damaged or is not JSON ({error}). Use a file that fit.save() wrote.") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{name} is not a saved model of survjax. Use a file that fit.save() wrote.")
    if isinstance(version := content.get("version"), int) and version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, and this survjax reads up to {VERSION}. Upgrade survjax."
        )
    if content.pop("checksum", None) != _checksum(content):
        raise ValueError(
            f"{name} is damaged or was edited: its checksum does not match. Save it again, or get a new copy."
        )
    return content
