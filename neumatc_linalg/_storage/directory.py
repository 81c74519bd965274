"""Loading and saving models. Whatever goes wrong here costs only a warning and time."""

from __future__ import annotations

import errno
import logging
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.arguments import warn
from neumatc_linalg._core.model_store import Key, SavedArrays, State
from neumatc_linalg._methods.surrogate.pieces import Identity, PieceFit, Slot, Surrogate
from neumatc_linalg._storage import container, files, schema
from neumatc_linalg._storage.container import Damaged, Unusable

_log = logging.getLogger("neumatc_linalg")

_REMEMBERED_MISSES = 1024
_READS = 3  # An index that writers keep replacing is read at most so many times.
_WRITE_FAILURES: dict[int | None, str] = {
    **dict.fromkeys([errno.ENOSPC, errno.EDQUOT, errno.EFBIG], "the disk or a quota is full"),
    **dict.fromkeys([errno.EROFS, errno.EACCES, errno.EPERM], "it is read-only"),
    **dict.fromkeys([errno.EEXIST, errno.ENOTDIR], "it is not a directory"),
}


class Directory:
    """Each fit has a file that never changes, so a save writes only what is new.

    An index names the fits and is replaced last, in one step. So readers need no lock.
    """

    def __init__(self, path: Path) -> None:
        self._folder = Path(path)
        self._checksums: WeakKeyDictionary[PieceFit, str] = (
            WeakKeyDictionary()
        )  # of fits on the disk
        self._misses: set[Key] = set()
        self._off_limits: set[str] = set()  # stems with a foreign or newer file
        self._warned: set[str] = set()

    def load(self, key: Key, max_bytes: int) -> State | None:
        """Return what is stored under a key, as far as it is sound and has room."""
        if key in self._misses:
            return None
        if len(self._misses) >= _REMEMBERED_MISSES:
            self._misses.clear()
        self._misses.add(key)  # first, since a warning may be an error
        if isinstance(key, Slot):
            entry: State | None = self._load_surrogate(key.identity, key.backend, max_bytes)
        else:
            entry = self._load_record(key, max_bytes)
        if entry is not None:
            self._misses.discard(key)
        return entry

    def _load_record(self, key: Key, max_bytes: int) -> SavedArrays | None:
        stem = schema.record_stem(key)
        path = files.record_path(self._folder, stem)
        try:
            if path.stat().st_size <= max_bytes:
                return schema.decode_record(container.read(path)[0], key)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (Unusable, OSError) as error:
            self._report(stem, f"The cache file {path}", error)
        return None

    def _load_surrogate(self, identity: Identity, backend: Backend, room: int) -> Surrogate | None:
        stem, surrogate = schema.stem(identity), Surrogate(identity, backend)
        for _ in range(_READS):
            problems = self._read(surrogate, stem, room)
            if not any(isinstance(error, FileNotFoundError) for _, error in problems):
                break
        for path, error in problems:
            self._report(stem, f"The cache file {path}", error)
        if not surrogate.fits:
            return None
        _log.info("%s: loaded %d fits from %s", stem, len(surrogate.fits), self._folder)
        return surrogate

    def _read(self, surrogate: Surrogate, stem: str, room: int) -> list[tuple[Path, Exception]]:
        """Fill a surrogate, and return what was wrong with which file."""
        identity, path = surrogate.identity, files.index_path(self._folder, stem)
        surrogate.clear()
        try:
            pieces = schema.decode_index(container.read(path)[0], identity)
        except (FileNotFoundError, NotADirectoryError):
            return []
        except (Unusable, OSError) as error:
            return [(path, error)]
        problems: list[tuple[Path, Exception]] = []
        fits: dict[str | None, PieceFit] = {}
        for checksum in dict.fromkeys(c for _, c in pieces if c is not None):
            path = files.fit_path(self._folder, stem, checksum)
            try:
                if path.stat().st_size > room:
                    _log.info("%s is not loaded, since it would exceed max_memory", path)
                    continue
                document, found = container.read(path)
                if found != checksum:
                    raise Damaged("is corrupt: it is not the fit that the index names")
                fit = fits[checksum] = schema.decode_fit(document, identity, surrogate.backend)
            except (Unusable, OSError) as error:
                problems.append((path, error))
            else:
                self._checksums[fit], room = checksum, room - fit.nbytes
        for piece, name in pieces:
            piece.fit = fits.get(name)
        surrogate.arrange([piece for piece, _ in pieces])
        return problems

    def save(self, key: Key, entry: State) -> None:
        """Replace what is stored under a key. If that fails, the earlier entry stays whole."""
        refuted = False
        if isinstance(entry, Surrogate):
            stem, refuted, entry.refuted = schema.stem(entry.identity), entry.refuted, False
        else:
            stem = schema.record_stem(key)
        try:
            if stem not in self._off_limits:
                with files.locked(self._folder):
                    if isinstance(entry, Surrogate):
                        self._write(entry, stem)
                    elif isinstance(entry, SavedArrays):
                        path = files.record_path(self._folder, stem)
                        files.publish(
                            self._folder, schema.encode_record(key, entry), lambda _: path
                        )
                        files.remove_old_records(path)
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
        if refuted:
            self._warn(
                "stale",
                f"The cache {self._folder} is stale: {stem} fails the check, so A(p) has changed "
                "or tol is smaller. It is trained again. Give each family a directory of its own.",
            )

    def _write(self, surrogate: Surrogate, stem: str) -> None:
        folder, known = self._folder, self._checksums
        index, place = files.index_path(folder, stem), partial(files.fit_path, folder, stem)
        container.require_replaceable(index)
        files.remove_leftovers(folder)
        missing = [f for f in surrogate.fits if f not in known or not place(known[f]).exists()]
        before = set(folder.iterdir())
        try:
            for fit in missing:
                known[fit] = files.publish(folder, schema.encode_fit(fit), place)
            files.publish(folder, schema.encode_index(surrogate, known), lambda _: index)
        except (Unusable, OSError):  # on a full disk, above all, take up no room for nothing
            for path in {place(known[fit]) for fit in missing if fit in known} - before:
                files.remove(path)
            raise
        files.remove_superseded(folder, stem, [known[fit] for fit in surrogate.fits])
        _log.info("%s: saved %d new fits in %s", stem, len(missing), folder)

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
