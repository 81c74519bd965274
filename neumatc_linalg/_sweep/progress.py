"""A progress bar that appears only when work takes long and somebody is watching."""

from __future__ import annotations

import sys
import time
from typing import Any

_DELAY = 2.0  # seconds


def _watched() -> bool:
    """Say whether output goes to a terminal or a notebook."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return sys.stderr is not None and getattr(sys.stderr, "isatty", bool)()


class Progress:
    """The clock only decides what is shown, never what is computed."""

    def __init__(self, mode: bool | str, name: str, total: int) -> None:
        self._mode, self._name, self._total = mode, name, total
        self._show_at = time.monotonic() + (_DELAY if mode == "auto" else 0)
        self._bar: Any = None
        self._count = 0

    def update(self, count: int) -> None:
        """Note that `count` more points have an answer."""
        self._count += count
        if self._bar is None and self._mode and time.monotonic() >= self._show_at:
            self._open()
        if self._bar is not None:
            self._bar.update(min(self._count, self._total) - self._bar.n)

    def _open(self) -> None:
        mode, self._mode = self._mode, False
        if mode == "auto" and not _watched():
            return
        from tqdm.auto import tqdm

        initial = min(self._count, self._total)
        self._bar = tqdm(
            desc=self._name, total=self._total, initial=initial, unit="point", leave=False
        )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
