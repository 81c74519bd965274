"""The files of a cache directory: their names, and changing them safely."""

from __future__ import annotations

import os
import re
import secrets
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from neumatc_linalg._storage import container
from neumatc_linalg._storage.container import Document, Unusable
from neumatc_linalg._storage.schema import NAME_DIGITS

LOCK = "neumatc.lock"
LOCK_SECONDS = 10.0  # A writer that holds the lock for more seconds has probably been suspended.
MARKER = "neumatc-writing.lock"  # This file stands for the lock where the file system has none.
_ABANDONED_SECONDS = 600.0  # No save takes so many seconds, so the marker's writer has died.
# Each right-hand side has a surrogate of its own, and a service may see new ones for ever.
VARIANTS = 32

_HEX = f"[0-9a-f]{{{NAME_DIGITS}}}"
_STORED = re.compile(rf"(?P<stem>[a-z]+-{_HEX})\.(?:index|{_HEX}\.fit)")
_PARTIAL = re.compile(rf"neumatc-{_HEX}\.partial")


def index_path(folder: Path, stem: str) -> Path:
    return folder / f"{stem}.index"


def record_path(folder: Path, stem: str) -> Path:
    return folder / f"{stem}.fit"


def fit_path(folder: Path, stem: str, checksum: str) -> Path:
    return folder / f"{stem}.{checksum[:NAME_DIGITS]}.fit"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Exclude other writers. The system releases the lock of a process that dies."""
    from filelock import FileLock, SoftFileLock

    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            held.enter_context(FileLock(folder / LOCK, timeout=LOCK_SECONDS))
        except NotImplementedError:  # no flock, as on some cluster file systems
            marker = folder / MARKER
            with suppress(FileNotFoundError):
                if time.time() - marker.stat().st_mtime > _ABANDONED_SECONDS:
                    marker.unlink()
            held.enter_context(SoftFileLock(marker, timeout=LOCK_SECONDS))
        yield


def publish(folder: Path, document: Document, place: Callable[[str], Path]) -> str:
    """Make a file appear whole at `place(checksum)`, and return the checksum. Needs the lock."""
    partial = folder / f"neumatc-{secrets.token_hex(NAME_DIGITS // 2)}.partial"
    try:
        with partial.open("xb") as file:
            checksum = container.write(file, document)
            file.flush()
            os.fsync(file.fileno())  # or a power cut could leave the name without the contents
        container.require_replaceable(place(checksum))
        os.replace(partial, place(checksum))
    finally:
        with suppress(OSError):
            partial.unlink()
    return checksum


def remove(path: Path) -> None:
    """Delete a file, unless it is foreign, newer or in use."""
    with suppress(Unusable, OSError):
        container.require_replaceable(path)
        path.unlink()


def remove_leftovers(folder: Path) -> None:
    """Delete what killed writers left: partial files, and fits without an index. Needs the lock."""
    names = set(os.listdir(folder))
    for name in names:
        stored = _STORED.fullmatch(name)
        orphan = stored is not None and index_path(folder, stored["stem"]).name not in names
        if orphan or _PARTIAL.fullmatch(name):
            remove(folder / name)


def remove_superseded(folder: Path, stem: str, checksums: Collection[str]) -> None:
    """Delete a surrogate's other fits, and its operation's oldest variants. Needs the lock."""
    stored = [match for name in os.listdir(folder) if (match := _STORED.fullmatch(name))]
    kept = {index_path(folder, stem), *(fit_path(folder, stem, c) for c in checksums)}
    for path in {folder / match[0] for match in stored if match["stem"] == stem} - kept:
        remove(path)
    prefix = stem[:-NAME_DIGITS]
    others = {index_path(folder, m["stem"]) for m in stored if m["stem"].startswith(prefix)} - kept
    if _remove_oldest(others):
        remove_leftovers(folder)


def remove_old_records(newest: Path) -> None:
    """Delete the oldest variants of a record's kind. Needs the lock."""
    pattern = f"{newest.stem[:-NAME_DIGITS]}{'[0-9a-f]' * NAME_DIGITS}.fit"
    _remove_oldest(set(newest.parent.glob(pattern)) - {newest})


def _remove_oldest(others: Collection[Path]) -> bool:
    by_age = sorted(filter(Path.exists, others), key=lambda path: path.stat().st_mtime_ns)
    for path in by_age[: 1 - VARIANTS]:
        remove(path)
    return len(by_age) >= VARIANTS
