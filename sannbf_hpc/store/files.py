"""Whole files or none: every write goes to a new file that is synced and then renamed."""

import contextlib
import hashlib
import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sannbf_hpc.errors import InputError, StorageError

FORMAT = 3


class Record(NamedTuple):
    """An HDF5 file: `meta` is JSON in the dataset meta.json, and each array is a dataset of its own."""

    meta: dict[str, Any]
    arrays: dict[str, np.ndarray]


def prefixed(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {prefix + name: array for name, array in arrays.items()}


def under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


class DamagedError(InputError):
    """A stored file is not what was written."""


def write_bytes(path: Path, data: bytes | memoryview, keep_as: Path | None = None, sync: bool = True) -> None:
    """Replace `path`, first moving what it held to `keep_as`."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            if sync:
                os.fsync(file.fileno())
        if keep_as is not None and path.exists():
            path.replace(keep_as)
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise StorageError(
            f"{path}: cannot be written: {error.strerror}. What was saved before is whole. Free some space or "
            "mend the permissions, then give the same command again."
        ) from None
    if sync:
        with contextlib.suppress(OSError):  # some network file systems cannot sync a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def write_json(path: Path, content: dict[str, Any], sync: bool = True) -> None:
    write_bytes(path, (json.dumps({"format": FORMAT} | content, indent=1) + "\n").encode(), sync=sync)


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = content["format"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedError(f"{path}: not a file of a sannbf run, or damaged ({error}).") from None
    _check_format(path, version)
    return content


def previous_of(path: Path) -> Path:
    return path.with_suffix(".previous.h5")


def write_record(path: Path, record: Record, keep_previous: bool = False) -> None:
    # Built in memory: HDF5 recovers badly from a write that fails halfway.
    write_bytes(path, record_image(record), previous_of(path) if keep_previous else None)


def record_image(record: Record) -> memoryview:
    """The bytes of its file."""
    import h5py

    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        meta = json.dumps(record.meta)
        file.attrs.update(format=FORMAT, sha256=np.bytes_(_digest(meta, record.arrays)))
        file["meta.json"] = np.frombuffer(meta.encode(), np.uint8)
        for name, array in record.arrays.items():
            file[name] = array
    return image.getbuffer()


def read_record(path: Path, image: bytes | None = None) -> Record:
    """From the file, or from its `image`, for which `path` is only a name in messages."""
    import h5py

    try:
        with path.open("rb") if image is None else io.BytesIO(image) as stream, h5py.File(stream) as file:
            _check_format(path, int(file.attrs["format"]))
            arrays = {name: np.asarray(file[name][()]) for name in file}
            meta = arrays.pop("meta.json").tobytes().decode()
            if _digest(meta, arrays) != file.attrs["sha256"].decode():
                raise ValueError("its checksum is wrong")
    except (OSError, KeyError, ValueError, RuntimeError, TypeError, MemoryError) as error:
        raise DamagedError(f"{path}: damaged or cut short ({str(error)[:120]}).") from None
    return Record(json.loads(meta), arrays)


def read_newest(path: Path, warn: Callable[[str], object] | None = None) -> Record | None:
    """The record, or the one before it if that is all that is whole; None if neither is.

    With `warn`, a damaged file is reported and renamed to *.damaged, so that it never becomes "the one before".
    """
    for candidate in (path, previous_of(path)):
        try:
            if candidate.exists():
                return read_record(candidate)
        except DamagedError as error:
            if warn is not None:
                warn(f"{error} It is kept as *.damaged, and the run falls back to what was saved before it.")
                with contextlib.suppress(OSError):
                    candidate.replace(candidate.with_suffix(".damaged"))
    return None


def _digest(meta: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(meta.encode())
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}".encode())
        digest.update(np.ascontiguousarray(arrays[name]).ravel().data)
    return digest.hexdigest()


def _check_format(path: Path, version: Any) -> None:
    if version not in range(1, FORMAT + 1):
        raise InputError(f"{path}: has format {version!r}, and this release reads 1 to {FORMAT}. Upgrade sannbf-hpc.")
