"""The structure of a plain function as named arrays, for other processes."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._sources.structure import Structure
from neumatc_linalg._sources.structure.changes import LowRank
from neumatc_linalg._sources.structure.entries import Pattern
from neumatc_linalg._sources.structure.fitting import Basis
from neumatc_linalg._sources.structure.sums import SampledSum, host_terms


def to_arrays(structure: Structure) -> dict[str, Host]:
    named: dict[str, Host | None] = {}
    if isinstance(found := structure.sum, SampledSum):
        named |= {
            "keys": found.pattern.keys,
            "terms": found.terms.entries,
            "monomials": found.basis.monomials,
            "pivots": found.basis.pivots,
            "moving": found.moving,
            "samples": found.samples,
            "polynomial": found.polynomial,
        }
    if (change := structure.low_rank) is not None:
        named |= {"keys": change.pattern.keys, "base": change.entries}
        named["extent"] = np.array([change.rank, change.width])
        named["rows"], named["columns"] = change.support or (None, None)
    return {name: array for name, array in named.items() if array is not None}


def from_arrays(arrays: dict[str, Host], shape: tuple[int, int]) -> Structure:
    pattern, found, change = Pattern(shape, arrays.get("keys")), None, None
    if "terms" in arrays:
        terms = host_terms(pattern, arrays["terms"], arrays["terms"].dtype)
        basis = Basis(arrays["monomials"], arrays["pivots"])
        found = SampledSum(terms, pattern, basis, arrays.get("moving"))
        found.samples, found.polynomial = arrays["samples"], arrays.get("polynomial")
    if "base" in arrays:
        support = (arrays["rows"], arrays["columns"]) if "rows" in arrays else None
        rank, width = arrays["extent"].tolist()
        change = LowRank(pattern, arrays["base"], rank, width, support)
    return Structure(found, change)
