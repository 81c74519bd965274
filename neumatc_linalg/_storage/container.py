"""The bytes of one cache file: a JSON header and named arrays, under one checksum."""

from __future__ import annotations

import hashlib
import json
import math
import os
import stat
import struct
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host

VERSION = 2
MAGIC = b"NEUMATC\0"

# Every version starts with the magic and its number, so that an older release can step aside.
_SIGNATURE = struct.Struct("<8sI")
_LENGTHS = struct.Struct("<IQ")  # of the header, and of the whole file
_DIGEST_BYTES = 32
_FRAME_BYTES = _SIGNATURE.size + _LENGTHS.size + _DIGEST_BYTES
_DTYPES = {
    "int64": "<i8",
    "float32": "<f4",
    "float64": "<f8",
    "complex64": "<c8",
    "complex128": "<c16",
}


class Unusable(Exception):
    """A file cannot be used. The message completes the sentence "The file ..."."""


class Damaged(Unusable):
    """It is ours, so it may be replaced."""


class Foreign(Unusable):
    """It is somebody else's, and must stay as it is."""


class Newer(Unusable):
    """A later release wrote it, and it must stay as it is."""


class Document(NamedTuple):
    content: dict[str, Any]
    arrays: dict[str, Host]


def canonical(value: Any) -> bytes:
    """Return the one JSON text of a value, which may hold NumPy scalars."""
    options: dict[str, Any] = {"sort_keys": True, "separators": (",", ":"), "allow_nan": False}
    return json.dumps(value, default=lambda scalar: scalar.item(), **options).encode()


def write(file: BinaryIO, document: Document) -> str:
    """Write a document, and return its checksum."""
    table, blocks = [], []
    for name, array in document.arrays.items():
        dtype = "int64" if array.dtype.kind == "i" else array.dtype.name
        table.append({"name": name, "dtype": dtype, "shape": array.shape})
        blocks.append(_bytes_of(np.ascontiguousarray(array, _DTYPES[dtype])))
    header = canonical({"arrays": table, "content": document.content})
    size = _FRAME_BYTES + len(header) + sum(map(len, blocks))
    digest = hashlib.sha256()
    start = _SIGNATURE.pack(MAGIC, VERSION) + _LENGTHS.pack(len(header), size) + header
    for block in memoryview(start), *blocks:
        digest.update(block)
        file.write(block)
    file.write(digest.digest())
    return digest.hexdigest()


def read(path: Path) -> tuple[Document, str]:
    """Return a document and its checksum. No more is allocated than the file is long."""
    with _open(path) as file:
        start, size = _signature(file) + file.read(_LENGTHS.size), os.fstat(file.fileno()).st_size
        if start and not any(start):
            raise Damaged("is corrupt: it is filled with zeros")
        if size < _FRAME_BYTES:
            raise Damaged("is truncated")
        header_bytes, expected = _LENGTHS.unpack_from(start, _SIGNATURE.size)
        if size < expected:
            raise Damaged(f"is truncated to {size:,} of {expected:,} bytes")
        if size > expected or header_bytes > size - _FRAME_BYTES:
            raise Damaged("is corrupt: its length is wrong")
        header = file.read(header_bytes)
        document = _allocate(header, size - _FRAME_BYTES - header_bytes)
        digest = hashlib.sha256(start + header)
        for block in map(_bytes_of, document.arrays.values()):
            file.readinto(block)  # type: ignore[attr-defined]
            digest.update(block)
        if file.read() != digest.digest():
            raise Damaged("is corrupt: its checksum is wrong")
    arrays = {name: np.asarray(a, a.dtype.name) for name, a in document.arrays.items()}
    return Document(document.content, arrays), digest.hexdigest()


def require_replaceable(path: Path) -> None:
    """Raise if there is a file here that is foreign or newer."""
    try:
        with _open(path) as file:
            _signature(file)
    except FileNotFoundError:
        pass


def _open(path: Path) -> BinaryIO:
    if not stat.S_ISREG(path.stat().st_mode):  # opening a pipe would block
        raise Foreign("is foreign: it is not a regular file")
    return path.open("rb")


def _signature(file: BinaryIO) -> bytes:
    start = file.read(_SIGNATURE.size)
    # A crash can leave a file of ours with its length, but with zeros for its contents.
    if any(start) and not MAGIC.startswith(start[: len(MAGIC)]):
        raise Foreign("is foreign: it does not start as a cache file does")
    if len(start) == _SIGNATURE.size and (version := _SIGNATURE.unpack(start)[1]) > VERSION:
        raise Newer(f"has the newer format {version}, and this release reads up to {VERSION}")
    return start


def _allocate(header: bytes, nbytes: int) -> Document:
    """Return the document of a header that is not yet verified, with its arrays unfilled."""
    try:
        parsed = json.loads(header)
        table = [(a["name"], a["shape"], np.dtype(_DTYPES[a["dtype"]])) for a in parsed["arrays"]]
        if not all(type(n) is int and n >= 0 for _, shape, _ in table for n in shape):
            raise ValueError
        if sum(math.prod(shape) * dtype.itemsize for _, shape, dtype in table) != nbytes:
            raise ValueError
        arrays = {name: np.empty(shape, dtype) for name, shape, dtype in table}
        return Document(parsed["content"], arrays)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise Damaged("is corrupt: its header is unreadable") from None


def _bytes_of(array: Host) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
