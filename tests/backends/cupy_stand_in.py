"""A NumPy-backed imitation of CuPy. It tests our reading of CuPy's source, and nothing on a GPU.

Like CuPy, it never mixes with host arrays, returns plain tuples, lacks some of NumPy's names and
keywords, and gives garbage for a singular matrix unless `cupyx.errstate(linalg="raise")` is on.
`CALLS` records what would be a launch or a transfer, and `BYTES` the size of the transfers.
"""

import operator
import sys
from collections import Counter
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace

import numpy as np

STATE = SimpleNamespace(linalg="ignore", device=0, compute_type=1)
TF32 = 7
MEMORY = 8 << 30
CALLS = Counter()
BYTES = Counter()
# The names of NumPy 2.4 that CuPy 14.3 lacks, and likewise those of their arrays.
MISSING = """
    False_ ScalarType True_ asmatrix block bmat busday_count busday_offset busdaycalendar bytes_
    character clongdouble complex256 datetime64 datetime_as_string datetime_data einsum_path
    errstate flexible float128 frompyfunc fromregex geomspace get_include getbufsize geterr
    geterrcall histogram_bin_edges info insert is_busday isnat little_endian longdouble matrix
    matvec memmap nanpercentile nanquantile ndenumerate nditer nested_iters object_ polyder polydiv
    polyint recarray record sctypeDict setbufsize seterr seterrcall show_runtime spacing str_ test
    timedelta64 typecodes unstack vecdot vecmat void
""".split()  # noqa: SIM905
_MISSING_OF_ARRAYS = "byteswap", "ctypes", "getfield", "resize", "setfield", "setflags", "to_device"


class Device:
    mem_info = MEMORY, MEMORY

    def __init__(self, index=None):
        self.id = STATE.device if index is None else index

    def __eq__(self, other):
        return self.id == other.id

    def __enter__(self):
        self._previous, STATE.device = STATE.device, self.id

    def __exit__(self, *error):
        STATE.device = self._previous


def _unwrap(x):
    if isinstance(x, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(x, list | tuple):
        return type(x)(map(_unwrap, x))
    return x.values if isinstance(x, ndarray) else x


def _wrap(x):
    if isinstance(x, tuple):
        return tuple(map(_wrap, x))
    return ndarray(np.asarray(x)) if isinstance(x, np.ndarray | np.generic) else x


def _lifted(function):
    def lifted(*arguments, **keywords):
        CALLS["launch"] += 1
        return _wrap(function(*_unwrap(arguments), **{k: _unwrap(v) for k, v in keywords.items()}))

    return lifted


def _matmul(a, b, out=None):
    if STATE.compute_type == TF32 and np.result_type(a, b) == np.float32:
        a, b = ((x.view(np.int32) & ~0x1FFF).view(np.float32) for x in (a, b))
    return np.matmul(a, b, out=out)


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values):
        self.values, self.device = values, Device()

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name.startswith("__") or name in ("values", *_MISSING_OF_ARRAYS):
            raise AttributeError(name)
        found = getattr(self.values, name)
        return _lifted(found) if callable(found) else _wrap(found)

    def get(self):
        CALLS["download"] += 1
        BYTES["download"] += self.values.nbytes
        return self.values.copy()

    __matmul__ = _lifted(_matmul)


for _name in "add sub mul truediv pow and or".split():  # noqa: SIM905
    for _form in _name, f"r{_name}", f"i{_name}":
        setattr(ndarray, f"__{_form}__", _lifted(getattr(np.ndarray, f"__{_form}__")))
for _name in "lt le gt ge eq ne neg invert abs getitem setitem".split():  # noqa: SIM905
    setattr(ndarray, f"__{_name}__", _lifted(getattr(operator, _name)))
ndarray.__len__ = lambda x: len(x.values)
for _kind in bool, int, float, complex:
    setattr(ndarray, f"__{_kind.__name__}__", lambda x, kind=_kind: kind(x.get()))


def _asarray(x, dtype=None, order=None, copy=None):
    on_device = isinstance(x, ndarray)
    CALLS["upload"] += not on_device
    BYTES["upload"] += 0 if on_device else np.asarray(x).nbytes
    return ndarray(np.array(x.values if on_device else x, dtype, copy=copy if on_device else True))


def _silent(solver):
    def silent(*arguments):
        try:
            return solver(*arguments)
        except np.linalg.LinAlgError:
            if STATE.linalg == "raise":
                raise np.linalg.LinAlgError("Error reported by cuBLAS") from None
            return np.ones_like(arguments[-1])

    return silent


def _solve(a, b):
    if a.shape[:-1] != b.shape[:-1]:
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
    return np.linalg.solve(a, b)


@contextmanager
def _errstate(*, linalg):
    previous, STATE.linalg = STATE.linalg, linalg
    try:
        yield
    finally:
        STATE.linalg = previous


def _module(name, members):
    module = ModuleType(name)
    vars(module).update(members, __all__=list(members))
    return module


def _members(source):
    names = (name for name in source.__all__ if not name.startswith("_") and name not in MISSING)
    found = {name: getattr(source, name) for name in names}
    return {
        name: _lifted(value) if callable(value) and not isinstance(value, type) else value
        for name, value in found.items()
        if not isinstance(value, ModuleType)
    }


def install():
    """Put the imitation where `import cupy` finds it, and return it."""
    if "cupy" in sys.modules:
        return sys.modules["cupy"]
    solvers = {
        "inv": _silent(np.linalg.inv),
        "solve": _silent(_solve),
        "cholesky": _silent(np.linalg.cholesky),
        "svd": lambda a, full_matrices=True, compute_uv=True: np.linalg.svd(
            a, full_matrices, compute_uv
        ),
        **{name: getattr(np.linalg, name) for name in ("qr", "eigh", "eigvalsh", "slogdet")},
        **{name: getattr(np.linalg, name) for name in ("eig", "eigvals", "lstsq", "norm", "pinv")},
    }
    device = _module("cupy.cuda.device", {"Device": Device})
    parts = {
        "linalg": _module("cupy.linalg", {name: _lifted(f) for name, f in solvers.items()}),
        "fft": _module("cupy.fft", _members(np.fft)),
        "cuda": _module("cupy.cuda", {"Device": Device, "device": device}),
        "_core": _module("cupy._core", {"get_compute_type": lambda dtype: STATE.compute_type}),
    }
    own = {"ndarray": ndarray, "asarray": _asarray, "matmul": _lifted(_matmul)}
    own["array"] = lambda x, dtype=None, copy=True: _asarray(x, dtype, copy=copy)
    cupy = _module("cupy", _members(np) | own | parts)
    cupy.__version__ = "14.0.0"
    cupyx = _module("cupyx", {"errstate": _errstate})
    sys.modules.update({m.__name__: m for m in (cupy, cupyx, device, *parts.values())})
    return cupy
