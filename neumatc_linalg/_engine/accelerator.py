"""Planning for an accelerator, where arithmetic is cheap and each launch and transfer is not."""

from __future__ import annotations

from neumatc_linalg._core import costs
from neumatc_linalg._core.vault import Account
from neumatc_linalg._sweep.sweep import Family, Opened

# About what a pass of a model over one block takes, and an attempt at a fit.
_SERVING, _ATTEMPT = costs.device_calls(100, 10), costs.device_calls(700, 80)
_RISKED_SHARE = 0.15  # of the exact solver's time so far, on an attempt that may come to nothing
TOO_QUICK = "the device factors these matrices in less time than a model's launches would take"


def restricted(family: Family, opened: Opened) -> tuple[Family, str | None]:
    """Return the family with what it may do in this call, and why only factoring pays, if so."""
    op = opened.op
    if family.options.always_fit or op.backend.speedup == op.layout.backend.speedup == 1:
        return family, None
    exact = len(opened.prepared.points) * op.exact_cost / op.layout.backend.speedup
    if exact < _SERVING:
        return family, TOO_QUICK
    account = family.vault.history.accounts.setdefault(f"{op.name} on a device", Account())
    account.balance += exact
    if _RISKED_SHARE * account.balance >= _ATTEMPT:
        return family, None
    if not family.vault.has_models:
        return family, TOO_QUICK
    return Family(family.source, family.options, family.vault, family.rng, learns=False), None
