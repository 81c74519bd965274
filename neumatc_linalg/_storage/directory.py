"""A cache directory. Whatever goes wrong here costs only a warning and time."""

from __future__ import annotations

import errno
import logging
import os
import re
import secrets
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

from neumatc_linalg._core.arguments import warn
from neumatc_linalg._core.model_store import Key, SavedArrays, State
from neumatc_linalg._methods.surrogate.pieces import PieceFit, Slot, Surrogate
from neumatc_linalg._storage import container, schema
from neumatc_linalg._storage.container import Damaged, Document, Unusable
from neumatc_linalg._storage.schema import NAME_DIGITS

_log = logging.getLogger("neumatc_linalg")

LOCK = "neumatc.lock"
LOCK_SECONDS = 10.0  # A writer that holds the lock for more seconds has probably been suspended.
MARKER = "neumatc-writing.lock"  # This file stands for the lock where the file system has none.
_ABANDONED_SECONDS = 600.0  # No save takes so many seconds, so the marker's writer has died.
# Each right-hand side has a surrogate of its own, and a service may see new ones for ever.
VARIANTS = 32
_REMEMBERED_MISSES = 1024  # So many keys are remembered as having no file.
_READS = 3  # An index that writers keep replacing is read at most so many times.
_WRITE_FAILURES: dict[int | None, str] = {
    **dict.fromkeys([errno.ENOSPC, errno.EDQUOT, errno.EFBIG], "the disk or a quota is full"),
    **dict.fromkeys([errno.EROFS, errno.EACCES, errno.EPERM], "it is read-only"),
    **dict.fromkeys([errno.EEXIST, errno.ENOTDIR], "it is not a directory"),
}
_HEX = f"[0-9a-f]{{{NAME_DIGITS}}}"
_FIT = re.compile(rf"(?P<stem>[a-z]+-{_HEX})\.{_HEX}\.fit")
_PARTIAL = re.compile(rf"neumatc-{_HEX}\.partial")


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


def _publish(folder: Path, document: Document, place: Callable[[str], Path]) -> str:
    """Make a file appear whole at `place(checksum)`, and return the checksum. Needs the lock."""
    temporary = folder / f"neumatc-{secrets.token_hex(NAME_DIGITS // 2)}.partial"
    try:
        with temporary.open("xb") as file:
            checksum = container.write(file, document)
            file.flush()
            os.fsync(file.fileno())  # or a power cut could leave the name without the contents
        container.require_replaceable(place(checksum))
        os.replace(temporary, place(checksum))
    finally:
        with suppress(OSError):
            temporary.unlink()
    return checksum


def _remove(path: Path) -> None:
    """Delete a file, unless it is foreign, newer or in use."""
    with suppress(Unusable, OSError):
        container.require_replaceable(path)
        path.unlink()


def _remove_leftovers(folder: Path) -> None:
    """Delete partial files, which killed writers leave, and fits without an index."""
    names = set(os.listdir(folder))
    for name in names:
        fit = _FIT.fullmatch(name)
        if _PARTIAL.fullmatch(name) or (fit and f"{fit['stem']}.index" not in names):
            _remove(folder / name)


def _remove_superseded(path: Path, fits: Collection[Path]) -> None:
    """Given a new index or record, delete its other fits and the oldest variants of its kind."""
    folder, digits = path.parent, "[0-9a-f]" * NAME_DIGITS
    variants = set(folder.glob(f"{path.stem[:-NAME_DIGITS]}{digits}{path.suffix}")) - {path}
    by_age = sorted(filter(Path.exists, variants), key=lambda other: other.stat().st_mtime_ns)
    for old in {*by_age[: 1 - VARIANTS], *folder.glob(f"{path.stem}.{digits}.fit")} - set(fits):
        _remove(old)
    _remove_leftovers(folder)


class Directory:
    """Each fit has a file that never changes, so a save writes only what is new.

    An index names the fits and is replaced last, in one step. So readers need no lock, and only
    its holder changes a file. Any other model than a surrogate is one file, called a record.
    """

    def __init__(self, path: Path) -> None:
        self._folder = Path(path)
        self._checksums = WeakKeyDictionary[PieceFit, str]()  # of the fits on the disk
        self._misses: set[Key] = set()
        self._off_limits: set[str] = set()  # stems with a foreign or newer file
        self._warned: set[str] = set()

    def _path(self, key: Key) -> Path:
        """Return the index or the record."""
        return self._folder / f"{schema.stem(key)}.{'index' if isinstance(key, Slot) else 'fit'}"

    def load(self, key: Key, max_bytes: int) -> State | None:
        """Return what is stored under a key, as far as it is sound and has room."""
        if key in self._misses:
            return None
        if len(self._misses) >= _REMEMBERED_MISSES:
            self._misses.clear()
        self._misses.add(key)  # first, since a warning may be an error
        for _ in range(_READS):
            problems: dict[Path, Exception] = {}
            entry = self._read(key, max_bytes, problems)
            if not any(isinstance(error, FileNotFoundError) for error in problems.values()):
                break
        for path, error in problems.items():
            self._report(schema.stem(key), f"The cache file {path}", error)
        if entry is not None:
            self._misses.discard(key)
            _log.info("loaded %s", self._path(key))
        return entry

    def _read(self, key: Key, room: int, problems: dict[Path, Exception]) -> State | None:
        """Read a model once, and note what is wrong with which file."""
        path = self._path(key)

        def load_fit(slot: Slot, checksum: str) -> PieceFit | None:
            nonlocal room
            file = fit_path(self._folder, path.stem, checksum)
            try:
                if file.stat().st_size > room:
                    _log.info("%s is not loaded, since it would exceed max_memory", file)
                    return None
                document, found = container.read(file)
                if found != checksum:
                    raise Damaged("is corrupt: it is not the fit that the index names")
                fit = schema.decode_fit(document, slot.identity, slot.backend)
            except (Unusable, OSError) as error:
                problems[file] = error
                return None
            self._checksums[fit], room = checksum, room - fit.nbytes
            return fit

        try:
            if isinstance(key, Slot):
                index, load = container.read(path)[0], partial(load_fit, key)
                surrogate = schema.decode_index(index, key.identity, key.backend, load)
                return surrogate if surrogate.fits else None
            if path.stat().st_size <= room:
                return schema.decode_record(container.read(path)[0], key)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (Unusable, OSError) as error:
            problems[path] = error
        return None

    def save(self, key: Key, entry: State) -> None:
        """Replace what is stored under a key. If that fails, the earlier entry stays whole."""
        stem = schema.stem(key)
        try:
            if stem not in self._off_limits:
                with locked(self._folder):
                    self._write(key, entry)
                self._misses.discard(key)
        except Unusable as error:
            self._report(stem, f"A cache file {self._folder / stem}.*", error)
        except OSError as error:
            busy = isinstance(error, TimeoutError)
            cause = "another process holds its lock" if busy else _WRITE_FAILURES.get(error.errno)
            self._warn(
                "unwritable",
                f"Cannot write to the cache {self._folder}: {cause or 'the system refuses'} "
                f"({error}). The surrogate stays in memory only.",
            )
        if isinstance(entry, Surrogate) and entry.refuted:
            entry.refuted = False
            self._warn(
                "stale",
                f"The cache {self._folder} is stale: {stem} fails the check, so A(p) has changed "
                "or tol is smaller. It is trained again. Give each family a directory of its own.",
            )

    def _write(self, key: Key, entry: State) -> None:
        folder, path, known = self._folder, self._path(key), self._checksums
        container.require_replaceable(path)
        _remove_leftovers(folder)
        place, before = partial(fit_path, folder, path.stem), set(folder.iterdir())
        fits = entry.fits if isinstance(entry, Surrogate) else []
        try:
            for fit in fits:
                if fit not in known or not place(known[fit]).exists():
                    known[fit] = _publish(folder, schema.encode_fit(fit), place)
            if isinstance(entry, Surrogate):
                _publish(folder, schema.encode_index(entry, known), lambda _: path)
            elif isinstance(entry, SavedArrays):
                _publish(folder, schema.encode_record(key, entry), lambda _: path)
        except (Unusable, OSError):  # on a full disk, above all, take up no room for nothing
            for file in {place(known[fit]) for fit in fits if fit in known} - before:
                _remove(file)
            raise
        _remove_superseded(path, [place(known[fit]) for fit in fits])
        _log.info("saved %s", path)

    def _report(self, stem: str, subject: str, error: Exception) -> None:
        if isinstance(error, Damaged | FileNotFoundError):
            what = str(error) if isinstance(error, Damaged) else "is missing"
            self._warn("damaged", f"{subject} {what}. It is ignored, and training replaces it.")
            return
        self._off_limits.add(stem)
        what = str(error) if isinstance(error, Unusable) else f"cannot be read ({error})"
        self._warn(
            type(error).__name__,
            f"{subject} {what}. It is left untouched, so this surrogate is not saved. "
            "Remove the file, or pass another directory as cache.",
        )

    def _warn(self, cause: str, message: str) -> None:
        """Warn once of each cause, at the line that called the family."""
        if cause in self._warned:
            _log.info("%s", message)
            return
        self._warned.add(cause)
        warn(message)
