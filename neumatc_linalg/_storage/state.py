"""The parts of a pickled family as plain data. docs/formats.md describes it."""

from __future__ import annotations

import importlib
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, TypeAlias

from neumatc_linalg._arrays import HOST, Backend, Jax, backend_of
from neumatc_linalg._core.arguments import warn
from neumatc_linalg._core.model_store import ModelStore, SavedArrays
from neumatc_linalg._core.training import GradientTraining
from neumatc_linalg._core.types import Array
from neumatc_linalg._linalg.sparse import libraries
from neumatc_linalg._methods.surrogate.pieces import Slot, Surrogate
from neumatc_linalg._options import Options
from neumatc_linalg._storage import schema
from neumatc_linalg._storage.container import Document, Unusable

Place: TypeAlias = tuple[str, Any]  # the name of an array library, and a device of it


def _place_of(backend: Backend) -> Place:
    if backend is HOST:
        return "numpy", "cpu"
    library = backend.xp.__name__.removeprefix("array_api_compat.")
    return library, backend.device.id if library == "cupy" else backend.device


def _array_at(library: str, device: Any) -> Array:
    if library == "jax":
        return Jax(device).put(_array_at("numpy", "cpu"))
    module = importlib.import_module(library)
    if library == "cupy":
        with module.cuda.Device(device):
            return module.empty(0)
    return module.empty(0, device=device)


def encode_options(options: Options) -> dict[str, Any]:
    """Return the constructor's options, without the executor, which belongs to this process."""
    plain = options.as_given()
    del plain["executor"]
    if options.like is not None:
        plain["like"] = ("jax", options.jax.device) if options.jax else _place_of(options.like)
    if options.gradient is not None:
        plain["training"] = asdict(options.gradient)
    return plain


def decode_options(plain: dict[str, Any]) -> dict[str, Any]:
    """Return keyword arguments for a constructor."""
    options = dict(plain)
    solver = plain.get("sparse_solver")
    if isinstance(solver, str) and solver in libraries.LIBRARIES and not libraries.adapter(solver):
        warn(f'The pickled family has sparse_solver="{solver}", which is missing. It uses "auto".')
        del options["sparse_solver"]
    if plain["like"] is not None:
        options["like"] = _array_at(*plain["like"])
    if isinstance(plain["training"], dict):
        options["training"] = GradientTraining(**plain["training"])
    return options


def encode_models(store: ModelStore) -> list[dict[str, Any]]:
    """Return the documents that a cache directory would hold. They share the models' arrays."""
    models = []
    for key, entry in store.entries.items():
        if isinstance(entry, Surrogate) and entry.fits:
            names = {fit: f"{number:08x}" for number, fit in enumerate(entry.fits)}
            fits = {name: schema.encode_fit(fit)._asdict() for fit, name in names.items()}
            index = schema.encode_index(entry, names)._asdict()
            models.append({"index": index, "fits": fits, "place": _place_of(entry.backend)})
        elif isinstance(saved := entry.for_cache(), SavedArrays):
            models.append({"model": schema.encode_record(key, saved)._asdict()})
    return models


def decode_models(models: Iterable[dict[str, Any]], store: ModelStore) -> None:
    """Add models to a store. Like those from a cache directory, they have yet to earn trust."""
    for model in models:
        try:
            if "model" in model:
                document = Document(**model["model"])
                key = tuple(document.content["key"])
                store.use(key, schema.decode_record(document, key))
            else:
                store.use(*_decode_surrogate(model))
        except Unusable as error:
            warn(f"A model of the pickled family {error}. It is left out, and trained again.")
    store.make_room(0)


def _decode_surrogate(model: dict[str, Any]) -> tuple[Slot, Surrogate]:
    index, backend = Document(**model["index"]), backend_of(_array_at(*model["place"]))
    identity = schema.decode_identity(index)
    fits = {
        name: schema.decode_fit(Document(**fit), identity, backend)
        for name, fit in model["fits"].items()
    }
    surrogate = schema.decode_index(index, identity, backend, fits.get)
    return Slot(f"{identity.method} {identity.operation[0]}", identity, backend), surrogate
