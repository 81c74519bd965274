"""All that a family keeps between calls, within its memory limit."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

from neumatc_linalg._core.types import Host

Key: TypeAlias = tuple[Any, ...]  # the name of a kind, then what tells its variants apart

_VARIANTS = 4  # So many states of one kind are kept, such as surrogates for different b.


class Part(NamedTuple):
    """Memory that can be freed. Parts of lower worth go first."""

    worth: tuple[float, ...]
    nbytes: int
    drop: Callable[[], object]


class State(ABC):
    """What a method has prepared and may use again."""

    label: str | None = None  # a few words for the family's `repr`, if it can answer points
    structure: object = None  # what it was prepared or verified for
    unsaved = False  # the cache directory lacks its latest state
    used = 0  # the call that last used it
    divisible = False  # it is never dropped as a whole, only through `parts`

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    def to_arrays(self) -> dict[str, Host]:
        """Return the host arrays from which another process can restore it, if there are any."""
        return {}

    def for_cache(self) -> State | None:
        """Return what the cache directory stores."""
        if not (arrays := self.to_arrays()):
            return None
        record = SavedArrays(arrays, self.label)
        record.used = self.used
        return record

    def portable(self) -> State | None:
        """Return a copy for another process. It may share arrays that never change."""
        return self.for_cache()

    def parts(self, spare: object) -> Iterator[Part]:
        """Return what can be freed short of dropping the entry, leaving `spare` alone."""
        return iter(())

    def describe(self) -> str | None:
        return self.label


@dataclass(eq=False)
class SavedArrays(State):
    """An entry from a cache or a pickle, which its method has yet to verify."""

    arrays: dict[str, Host]
    label: str | None = None

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    def to_arrays(self) -> dict[str, Host]:
        return self.arrays


class Failure(NamedTuple):
    """An attempt that gave no working model."""

    points: int
    structure: object


class Cache(Protocol):
    def load(self, key: Key, max_bytes: int) -> State | None: ...

    def save(self, key: Key, entry: State) -> None: ...


@dataclass(slots=True)
class Account:
    """What small calls of one operation have saved up for preparing a model."""

    balance: float = 0.0
    failures: int = 0  # attempts that gave no model


@dataclass(slots=True)
class History:
    """Figures from earlier calls, which take no memory to speak of."""

    calls: int = 0
    fill: int = 0  # entries in the largest sparse factorisation
    factor_cost: float = 0.0  # the most microseconds that one has taken, by its own solver's price
    solve_cost: float = 0.0  # and a solve with it, for each column
    pause: int = 0  # dense matrices to factor before the next look for a structure
    accounts: dict[str, Account] = field(default_factory=dict)
    right_hand_sides: list[str] = field(default_factory=list)  # fingerprints, the latest last
    last_point: complex | None = None


class ModelStore:
    def __init__(self, limit: int) -> None:
        self.limit, self.history = limit, History()
        self.entries: dict[Key, State] = {}  # least recently used first
        self.cache: Cache | None = None
        self.failures: dict[Key, Failure] = {}
        self.wanted: list[Key] = []  # models that the latest calls could not afford

    def portable(self) -> ModelStore:
        store = ModelStore(self.limit)
        store.history = copy.deepcopy(self.history)
        copies = {key: entry.portable() for key, entry in self.entries.items()}
        store.entries = {key: entry for key, entry in copies.items() if entry is not None}
        return store

    def find(self, key: Key) -> Any:
        """Return an entry from memory or else from the cache directory, or None."""
        entry = self.entries.get(key)
        if entry is None and self.cache is not None:
            entry = self.cache.load(key, self.limit)
            if entry is not None:
                self.use(key, entry)
                self.make_room(0)
        return entry

    def use(self, key: Key, entry: State) -> None:
        """Add an entry, or mark it as the most recently used."""
        known = self.entries.pop(key, None)
        self.entries[key], entry.used = entry, self.history.calls
        if known is None:
            for other in [other for other in self.entries if other[0] == key[0]][:-_VARIANTS]:
                del self.entries[other]

    def keep(self, key: Key, entry: State) -> bool:
        """Add a new model, for the cache directory too. Say whether `max_memory` allows that."""
        self.entries.pop(key, None)
        if not self.make_room(entry.nbytes):
            return False
        entry.unsaved |= not entry.divisible  # such an entry says for itself when it has changed
        self.use(key, entry)
        return True

    def save(self) -> None:
        """Write what has changed to the cache directory, if there is one."""
        for key, entry in list(self.entries.items()):
            if entry.unsaved and self.cache is not None and (stored := entry.for_cache()):
                self.cache.save(key, stored)
            entry.unsaved = False

    @property
    def nbytes(self) -> int:
        return sum(entry.nbytes for entry in list(self.entries.values()))

    @property
    def has_models(self) -> bool:
        """Whether anything here or in the cache directory might answer points."""
        return self.cache is not None or any(entry.describe() for entry in self.entries.values())

    def make_room(self, nbytes: int, spare: object = None, spare_bytes: int = 0) -> bool:
        """Free memory for `nbytes` more, sparing one thing in use. Say whether that worked."""
        excess = self.nbytes + nbytes - self.limit
        if excess <= 0 or nbytes + spare_bytes > self.limit:
            return excess <= 0
        parts = [part for entry in self.entries.values() for part in entry.parts(spare)]
        for part in sorted(parts, key=lambda part: part.worth):
            if excess > 0:
                excess -= part.nbytes
                part.drop()
        for key, entry in list(self.entries.items()):
            if excess > 0 and not entry.divisible and entry is not spare:
                excess -= self.entries.pop(key).nbytes
        return self.nbytes + nbytes <= self.limit
