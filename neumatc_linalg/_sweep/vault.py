"""All surrogates of one family, within its memory limit."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

from neumatc_linalg._arrays import Backend
from neumatc_linalg._methods.learning.pieces import Identity, Piece, Surrogate

# Requests of one kind that differ in b, k or their line of points keep this many surrogates.
_VARIANTS = 4
# A stream that wanders for ever would cut pieces for ever; beyond this it starts afresh.
MAX_PIECES = 512


class Vault:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.surrogates: dict[tuple[Identity, Backend], Surrogate] = {}  # least recently used first
        self.notes: dict[str, Any] = {}  # of operations
        self.calls = 0

    def without_samples(self) -> Vault:
        """Return a copy that shares the fits: all that another process needs."""
        vault = Vault(self.limit)
        for surrogate in self.surrogates.values():
            light = copy.copy(surrogate)
            light.arrange([replace(p, samples=[], workspace=None) for p in surrogate.pieces])
            light.signs, light.unproven = {}, surrogate.unproven & set(light.fits)
            vault.use(light)
        vault.notes = {k: v for k, v in self.notes.items() if not hasattr(v, "nbytes")}
        return vault

    def get(self, identity: Identity, backend: Backend) -> Surrogate | None:
        return self.surrogates.get((identity, backend))

    def use(self, surrogate: Surrogate) -> None:
        """Add a surrogate, or mark it as the most recently used."""
        key = surrogate.identity, surrogate.backend
        known = self.surrogates.pop(key, None)
        self.surrogates[key] = surrogate
        if len(surrogate.pieces) > MAX_PIECES:
            surrogate.clear()
        if known is None:
            kind = surrogate.identity.operation[0]
            siblings = [other for other in self.surrogates if other[0].operation[0] == kind]
            for other in siblings[:-_VARIANTS]:
                del self.surrogates[other]

    @property
    def nbytes(self) -> int:
        noted = sum(getattr(note, "nbytes", 0) for note in self.notes.values())
        return noted + sum(surrogate.nbytes for surrogate in self.surrogates.values())

    def make_room(self, nbytes: int, spare: Piece | None = None) -> bool:
        """Free memory for `nbytes` more, sparing one piece's samples. Say whether that worked.

        Samples go first, since they only make refitting cheaper; then the fits that have saved the
        least time per byte.
        """
        excess = self.nbytes + nbytes - self.limit
        if excess <= 0:
            return True
        if nbytes + (spare.training_bytes if spare else 0) > self.limit:
            return False
        pieces = [piece for s in self.surrogates.values() for piece in s.pieces]
        for piece in sorted(pieces, key=lambda piece: (piece.fit is None, piece.used)):
            if excess > 0 and piece is not spare:
                excess -= piece.training_bytes
                piece.forget_samples()
        fits = [fit for surrogate in self.surrogates.values() for fit in surrogate.fits]
        for fit in sorted(fits, key=lambda fit: fit.saved / fit.nbytes):
            if excess > 0:
                excess -= fit.nbytes
                for piece in pieces:
                    piece.fit = None if piece.fit is fit else piece.fit
                for surrogate in self.surrogates.values():
                    surrogate.unproven.discard(fit)
        if excess > 0 and spare is None:
            self.notes.clear()
            for surrogate in self.surrogates.values():
                surrogate.signs.clear()
        return self.nbytes + nbytes <= self.limit
