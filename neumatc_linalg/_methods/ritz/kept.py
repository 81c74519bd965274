"""The state of the Ritz method between calls."""

from __future__ import annotations

from typing import Any

from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Host


class Kept(State):
    """The anchors are stored as arrays, and the study's spans are built from them again."""

    def __init__(self, label: str, arrays: dict[str, Host]) -> None:
        self._label, self.arrays = label, arrays
        self.study: Any = None

    @property
    def nbytes(self) -> int:
        if self.study is not None:
            return int(self.study.nbytes)
        return sum(array.nbytes for array in self.arrays.values())

    def to_arrays(self) -> dict[str, Host]:
        return self.arrays

    @property
    def label(self) -> str | None:  # type: ignore[override]
        return self._label if self.arrays else None
