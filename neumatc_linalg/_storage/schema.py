"""What the documents of a cache hold. Every name here is fixed for good."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.model_store import Key, SavedArrays
from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.surrogate.bases import (
    ACTIVATIONS,
    Chebyshev,
    Network,
    ProjectionBasis,
    Rational,
    SineNetwork,
    WeightBasis,
)
from neumatc_linalg._methods.surrogate.pieces import (
    Identity,
    Line,
    PieceFit,
    Scale,
    Slot,
    Surrogate,
    SurrogatePiece,
)
from neumatc_linalg._storage.container import Damaged, Document, Newer, canonical

# The arrays of each basis, in the order of its constructor, with a letter for each axis. Equal
# letters have equal lengths: p parameters, d weights. "*" stands for any further axes.
BASES: dict[str, tuple[type[WeightBasis], dict[str, str]]] = {
    "sine": (SineNetwork, {"frequencies": "pw", "phases": "w", "readout": "wd"}),
    "chebyshev": (Chebyshev, {"degrees": "fp", "readout": "fd"}),
    "rational": (Rational, {"support": "k", "barycentric": "k", "readout": "kd"}),
    "projection": (
        ProjectionBasis,
        {"reduced": "tdd", "tests": "d*", "vector": "*", "frame": "*", "unmix": "*"},
    ),
    "network": (
        Network,
        {
            "first": "pw",
            "hidden": "hww",
            "biases": "lw",
            "readout": "wd",
            "offset": "d",
            "activation": "1",
        },
    ),
}
_SCALE = {"lo": "p", "hi": "p", "knee": "p"}
NAME_DIGITS = 16  # The name of a file has so many digits of a checksum.


def _subject(identity: Identity) -> dict[str, Any]:
    def pair(z: complex) -> list[float]:
        return [z.real + 0.0, z.imag + 0.0]  # the sum turns -0.0 into 0.0

    return {
        "operation": identity.operation[0],
        "variant": list(identity.operation[1:]),
        "shape": list(identity.shape),
        "dtype": identity.dtype,
        "parameters": identity.parameters,
        "origin": pair(identity.line.origin),
        "direction": pair(identity.line.direction),
    } | ({} if identity.method == "surrogate" else {"method": identity.method})


def decode_identity(index: Document) -> Identity:
    """Return what an index says that its surrogate is for."""
    with _decoding():
        subject = index.content["subject"]
        return Identity(
            (subject["operation"], *subject["variant"]),
            tuple(subject["shape"]),
            subject["dtype"],
            subject["parameters"],
            Line(complex(*subject["origin"]), complex(*subject["direction"])),
            subject.get("method", "surrogate"),
        )


def stem(key: Key) -> str:
    """Return how the names of a model's files start."""
    if isinstance(key, Slot):
        kind, text = key.identity.operation[0], canonical(_subject(key.identity))
    else:
        kind, text = key[0], canonical(key)
    return f"{kind}-{hashlib.sha256(text).hexdigest()[:NAME_DIGITS]}"


@contextmanager
def _decoding() -> Iterator[None]:
    """A checksum shows that a file is as it was written, but not that it makes sense."""
    try:
        yield
    except (ValueError, LookupError, TypeError) as error:
        raise Damaged(f"is corrupt: its contents do not fit together ({error})") from None


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(what)


def _arrays(
    arrays: Mapping[str, Host], prefix: str, axes: dict[str, str], lengths: dict[str, int]
) -> list[Host]:
    """Return some arrays, having compared their axes with each other and with `lengths`."""
    for name, letters in axes.items():
        shape, named = arrays[prefix + name].shape, letters.rstrip("*")
        shape = shape if named == letters else shape[: len(named)]
        for letter, length in zip(named, shape, strict=True):
            _require(lengths.setdefault(letter, length) == length, f"the shape of {name}")
    return [arrays[prefix + name] for name in axes]


# The index: a partition of parameter space, and the checksum of each piece's fit


def encode_index(surrogate: Surrogate, checksums: Mapping[PieceFit, str]) -> Document:
    pieces = surrogate.pieces
    fits = [None if piece.fit is None else checksums[piece.fit] for piece in pieces]
    bounds = {"lo": np.array([p.lo for p in pieces]), "hi": np.array([p.hi for p in pieces])}
    return Document({"subject": _subject(surrogate.identity), "fits": fits}, bounds)


def decode_index(
    document: Document, identity: Identity, backend: Backend, load: Callable[[str], PieceFit | None]
) -> Surrogate:
    """Return the surrogate, with those of its fits that `load` finds by their checksums."""
    with _decoding():
        _require(document.content["subject"] == _subject(identity), "it is another surrogate's")
        names = document.content["fits"]
        _require(all(c is None or bytes.fromhex(c).hex() == c for c in names), "a checksum")
        lengths = {"n": len(names), "p": identity.parameters}
        lo, hi = _arrays(document.arrays, "", {"lo": "np", "hi": "np"}, lengths)
        _require(_is_partition(lo, hi), "the pieces leave a gap or overlap")
    fits = {name: load(name) for name in dict.fromkeys(names) if name is not None}
    surrogate = Surrogate(identity, backend)
    surrogate.arrange([SurrogatePiece(lo[i], hi[i], fits.get(c)) for i, c in enumerate(names)])
    return surrogate


def _is_partition(lo: Host, hi: Host) -> bool:
    """A point that lay in no piece would get no answer, and no check would notice."""
    if not (lo < hi).all() or (lo.shape[1] == 1 and not (lo[1:] == hi[:-1]).all()):
        return False
    # Count the cells of the grid that all the bounds draw.
    marks = [np.unique(np.r_[-np.inf, a, b, np.inf]) for a, b in zip(lo.T, hi.T, strict=True)]
    sides = [m.searchsorted(hi[:, i]) - m.searchsorted(lo[:, i]) for i, m in enumerate(marks)]
    cells = sum(map(math.prod, np.transpose(sides).tolist()))
    disjoint = all(
        ((lo < b) & (a < hi)).all(axis=1).sum() == 1 for a, b in zip(lo, hi, strict=True)
    )
    return disjoint and cells == math.prod(len(m) - 1 for m in marks)


# One fit


def encode_fit(fit: PieceFit) -> Document:
    arrays = {f"scale.{name}": getattr(fit.scale, name) for name in _SCALE}
    arrays |= {f"latent.{i}": fit.backend.to_host(x) for i, x in enumerate(fit.latents)}
    if fit.significance is not None:
        arrays["significance"] = fit.significance
    aliases = {}
    for name, array in zip(BASES[fit.basis.name][1], fit.basis.arrays().values(), strict=True):
        if array is fit.latents[0]:
            aliases[f"basis.{name}"] = "latent.0"
        else:
            arrays[f"basis.{name}"] = array
    content = {
        "basis": fit.basis.name,
        "aliases": aliases,
        "shapes": fit.shapes,
        "groups": fit.structure,
        "provisional": fit.provisional,
    }
    return Document(content, arrays)


def decode_fit(document: Document, identity: Identity, backend: Backend) -> PieceFit:
    """Return a fit that has yet to earn trust."""
    with _decoding():
        content, arrays = document
        if content["basis"] not in BASES:
            raise Newer(f"has the newer basis {content['basis']!r}")
        arrays = arrays | {alias: arrays[name] for alias, name in content["aliases"].items()}
        shapes = tuple(tuple(shape) for shape in content["shapes"])
        latents = [arrays[f"latent.{i}"] for i in range(len(shapes))]
        for latent, shape in zip(latents, shapes, strict=True):
            _require(latent.shape[1:] == (math.prod(shape),), "the shape of a latent tensor")
        lengths = {"1": 1, "p": identity.parameters, "d": sum(map(len, latents))}
        kind, axes = BASES[content["basis"]]
        basis = kind(*_arrays(arrays, "basis.", axes, lengths))
        if isinstance(basis, Network) and not 0 <= basis.activation[0] < len(ACTIVATIONS):
            raise Newer(f"has the newer activation {basis.activation[0]}")
        significance = arrays.get("significance")
        _require(significance is None or significance.shape == (lengths["d"],), "the significance")
        return PieceFit(
            backend,
            basis,
            Scale(*_arrays(arrays, "scale.", _SCALE, lengths)),
            tuple(backend.asarray(latent) for latent in latents),
            shapes,
            tuple((start, stop, group) for start, stop, group in content["groups"]),
            significance,
            provisional=bool(content["provisional"]),
            loaded=True,
        )


# A record: the model of a method that is not trained piece by piece


def encode_record(key: Key, record: SavedArrays) -> Document:
    return Document({"key": key, "label": record.label}, record.arrays)


def decode_record(document: Document, key: Key) -> SavedArrays:
    with _decoding():
        _require(canonical(document.content["key"]) == canonical(key), "it is another model's")
        return SavedArrays(document.arrays, label=document.content["label"])
