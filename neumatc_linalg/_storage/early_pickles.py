"""Reading the pickles of releases 97f02ba and 03e8bff, which name their private classes.

`pickle.load` looks each class up in its module, and some of those names are in use today, for
other things. So while it loads such a family, the modules answer the unpickler, and nobody else,
with inert stand-ins. `convert` then turns those into the state of version 1.

The names and attributes of the stand-ins are those of the releases. Never rename them.
"""

from __future__ import annotations

import importlib.util
import sys
import threading
from functools import cache
from types import FrameType, ModuleType
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from neumatc_linalg._arrays import backend_of
from neumatc_linalg._core import results
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.training import GradientTraining

_BASES = ("chebyshev", "network", "projection", "rational", "sine")
_FITS = ("axes", "fit", "pieces", *(f"bases.{name}" for name in _BASES))
_SOURCES = ("affine", "base", "callable", "coefficients", "function", "points", "series", "table")
# These modules held the private classes that a family's pickle can name.
_PRIVATE = (
    *("_options", "_engine.engine", "_core.vault", "_surrogate.vault", "_arrays.jax"),
    *(f"_sources.{name}" for name in (*_SOURCES, "terms")),
    *(f"{folder}.{name}" for folder in ("_backends", "_arrays") for name in ("base", "host")),
    *(f"{folder}.{name}" for folder in ("_surrogate", "_methods.learning") for name in _FITS),
)
# So did these, which import an array library, and are therefore left alone until they are needed.
_ADAPTERS = ("_backends.torch", "_backends.cupy", "_arrays.torch", "_arrays.cupy")
# Python's own unpickler, and subclasses such as joblib's, look classes up in these functions.
_LOOKUPS = ("find_class", "_getattribute")

# The families that are half loaded, by thread, calling frame and identity. If loading fails,
# the family is dropped, and its entry with it.
_loading: WeakValueDictionary[tuple[int, int, int], Any] = WeakValueDictionary()


class _StandIn:
    """Keeps the arguments and the attributes that a pickle gives it, and does nothing else."""

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> _StandIn:
        self = super().__new__(cls)
        self.arguments = arguments
        return self


@cache
def _stand_in(name: str) -> Any:
    return type(name, (_StandIn,), {})


class _Module(ModuleType):
    """A module as it is, except to the unpickler of a half-loaded family."""

    def __getattribute__(self, name: str) -> Any:
        if not name.startswith("__") and _loading and _is_unpickler(sys._getframe(1)):
            if name == "instance":  # the class of a back end comes next
                _intercept(_ADAPTERS)
            return _stand_in(name)
        return super().__getattribute__(name)


def _is_unpickler(asker: FrameType) -> bool:
    """The unpickler in C has no frame, so its questions seem to come from whoever called it."""
    in_python = asker.f_code.co_name in _LOOKUPS
    return any(
        thread == threading.get_ident() and (in_python or caller == id(asker))
        for (thread, caller, _) in _loading.copy()
    )


def _intercept(modules: tuple[str, ...]) -> None:
    for name in (f"neumatc_linalg.{module}" for module in modules):
        try:
            importlib.import_module(name).__class__ = _Module
        except ImportError:
            if not _exists(name):  # otherwise only its array library is missing
                sys.modules[name] = _Module(name)


def _exists(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ImportError:  # its folder is gone
        return False


def begin(family: object, caller: FrameType) -> None:
    """Note that the frame `caller` may be about to unpickle the state of this empty family."""
    _intercept(_PRIVATE)
    _loading[threading.get_ident(), id(caller), id(family)] = family


def end(family: object) -> None:
    """Note that a family has got its state."""
    for key in _loading.copy():
        if key[2] == id(family):
            del _loading[key]


# From stand-ins to the state of version 1


def convert(engine: Any) -> dict[str, Any]:
    """Return the state of the family that had this engine."""
    constructor, arguments = _source(engine.source)
    layout = getattr(engine.source, "layout", None)
    jax = layout.arguments[4] if layout is not None and len(layout.arguments) > 4 else None
    entries = getattr(engine.vault, "entries", None) or getattr(engine.vault, "surrogates", {})
    return {
        "version": 1,
        "constructor": constructor,
        "arguments": arguments,
        "jax": jax and jax.arguments,
        "options": _options(vars(engine.options)),
        "models": [_model(key, entry) for key, entry in entries.items()],
    }


def _place(backend: Any) -> tuple[str, Any]:
    if backend is _stand_in("HOST"):
        return "numpy", "cpu"
    kind, device = backend.arguments
    if isinstance(kind, str):  # the name of a namespace
        return kind.removeprefix("array_api_compat."), device
    return "cupy" if kind is _stand_in("CupyBackend") else "torch", device


def _options(old: dict[str, Any]) -> dict[str, Any]:
    same = ("n_params", "tol", "check", "vectorized", "on_error", "basis", "progress", "seed")
    domain, like, method = old["domain"], old["like"], old.get("method", "auto")
    return {name: old[name] for name in same} | {
        "domain": domain and np.stack([domain.lo, domain.hi], axis=1).tolist(),
        "training": dict(vars(old["gradient"])) if old["gradient"] else "direct",
        "cache": old["cache"] and str(old["cache"]),
        "max_memory": None if old.get("default_memory") else old["max_memory"],
        "like": ("jax", *old["jax"].arguments) if old.get("jax") else like and _place(like),
        "method": "auto" if method == "surrogate" and not old["always_fit"] else method,
        "workers": old.get("workers"),
        "accuracy": "entrywise" if old.get("entrywise") else "norm",
    }


def _source(source: Any) -> tuple[str, dict[str, Any]]:
    kind = type(source).__name__
    if kind == "CallableSource":
        return "function", {"matrix": source._matrix}
    if kind == "AffineSource":
        functions = [
            f.value if isinstance(f, _stand_in("_Constant")) else f for f in source.functions
        ]
        return "affine", {"terms": list(zip(functions, _matrices(source), strict=True))}
    if kind == "TableSource":
        ps, rows = source.knots, source._live
        if rows is None:
            rows = source._rows[0]
        else:
            ps = ps[np.argsort(source._order)]
        if getattr(source, "_epsilon", 0) >= np.finfo(np.float32).eps:
            ps = ps.astype(np.float32)
        interpolation = "cubic" if source._cubic else "linear"
        return "from_samples", {"ps": ps, "matrices": rows, "interpolation": interpolation}
    matrices, waves = _matrices(source._held), source.coefficients
    if source.kind == "polynomial":
        return "polynomial", {"matrices": matrices}
    shifts = waves._shifts if waves.live is None else waves.live
    return "fourier", {"shifts": shifts, "matrices": matrices}


def _matrices(source: Any) -> list[Any]:
    terms = source._terms
    if terms is None:
        return list(source.live if hasattr(source, "live") else source._live)
    rows = [terms.entries[i, ...] for i in range(terms.count)]
    if not terms.sparse:
        return [backend_of(row).xp.reshape(row, terms.shape) for row in rows]
    import scipy.sparse as sp

    return [sp.csc_array((row, *terms._pattern), terms.shape) for row in rows]


def _model(key: Any, entry: Any) -> dict[str, Any]:
    if not isinstance(entry, _stand_in("Surrogate")):
        return {"model": {"content": {"key": key, "label": entry.label}, "arrays": entry.arrays}}
    operation, shape, dtype, parameters, line, *method = entry.identity.arguments
    origin, direction = ([z.real + 0.0, z.imag + 0.0] for z in line.arguments)
    subject = {
        "operation": operation[0],
        "variant": list(operation[1:]),
        "shape": list(shape),
        "dtype": dtype,
        "parameters": parameters,
        "origin": origin,
        "direction": direction,
    } | ({"method": "galerkin"} if method == ["galerkin"] else {})
    pieces = entry._partition[0]
    names = {piece.fit: f"{i:08x}" for i, piece in enumerate(pieces) if piece.fit is not None}
    index = {
        "content": {"subject": subject, "fits": [names.get(piece.fit) for piece in pieces]},
        "arrays": {end: np.array([getattr(p, end) for p in pieces]) for end in ("lo", "hi")},
    }
    fits = {name: _fit(fit) for fit, name in names.items()}
    return {"index": index, "fits": fits, "place": _place(entry.backend)}


def _fit(fit: Any) -> dict[str, Any]:
    arrays = {f"latent.{i}": backend_of(x).to_host(x) for i, x in enumerate(fit.latents)}
    aliases = {}
    for part in "scale", "basis":
        for name, array in vars(getattr(fit, part)).items():
            if array is fit.latents[0]:
                aliases[f"{part}.{name}"] = "latent.0"
            elif isinstance(array, np.ndarray):
                arrays[f"{part}.{name}"] = array
    content = {
        "basis": type(fit.basis).__name__.replace("SineNetwork", "sine").lower(),
        "aliases": aliases,
        "shapes": fit.shapes,
        "groups": fit.structure,
        "provisional": fit.provisional,
    }
    return {"content": content, "arrays": arrays}


# Public objects, which are also pickled without a family


class _Trace(dict[str, Any]):
    """Becomes the dictionary that a `Report` has in its state today."""

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, tuple):
            self.update(state[1])
            return
        names = "operation", "tol", "points", "coordinates", "sampled", "rejected", "edges"
        self.update(zip(names, state[:-1], strict=True), training=not state[-1])


class _FirstReport(Report):
    """Becomes a `Report`. In 97f02ba, whatever was not exact came from a surrogate."""

    __slots__ = ()

    def __setstate__(self, state: list[Any]) -> None:
        failed, trace = state[2], state[-1]
        trace.update(methods=("surrogate",), codes=np.where(failed, 0, 1).ravel())
        object.__setattr__(self, "__class__", Report)
        self.__setstate__(state)


def register() -> None:
    """Provide the modules, gone since, in which the releases' pickles look for public classes."""
    homes: dict[str, dict[str, Any]] = {
        "_report": {"Report": _FirstReport, "Trace": _Trace},
        "_core.outcome": {"Trace": _Trace},
        "_training": {},
        "_training.settings": {"GradientTraining": GradientTraining},
        "_results": {name: kind for name, kind in vars(results).items() if "Result" in name},
    }
    for name, classes in homes.items():
        module = ModuleType(f"neumatc_linalg.{name}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
