"""Running short of memory: on a small device, and when an allocation fails."""

from __future__ import annotations

import gc
import logging
from dataclasses import replace

from neumatc_linalg._arrays import Backend, is_out_of_memory
from neumatc_linalg._core import memory
from neumatc_linalg._sweep.sweep import Family

_log = logging.getLogger("neumatc_linalg")

_TO_BLAME = 0.1  # models that hold less than this share of their limit did not cause the failure
REASON = "memory ran out, so every model was dropped and every matrix factored"


def respect_device(family: Family, backend: Backend) -> None:
    """Lower the default limit to a share of the memory of the device that holds the models."""
    if family.options.default_memory and (total := backend.total_bytes()) is not None:
        family.vault.limit = min(family.vault.limit, total // memory.SHARE)


def is_curable(error: Exception, family: Family) -> bool:
    """Say whether an error is for lack of memory that dropping the models could provide."""
    if isinstance(error, memory.TooLarge):
        return memory.fits(error.nbytes - family.vault.nbytes)
    return is_out_of_memory(error)


def evict(family: Family) -> None:
    """Drop every model, and hold less from now on."""
    vault = family.vault
    held = vault.nbytes
    vault.entries.clear()
    gc.collect()  # the failed call's own objects refer to each other
    vault.limit = min(vault.limit, memory.default_limit())
    if held > _TO_BLAME * vault.limit:
        vault.limit = min(vault.limit, held // 2)
    _log.info("memory ran out: dropped %s of models", memory.describe(held))


def frugal(family: Family) -> Family:
    """Return the family as it needs least memory: without models and without threads."""
    options = replace(family.options, method="exact", forced=False, workers=1)
    return Family(family.source, options, family.vault, family.rng, learns=False)
