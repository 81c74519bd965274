"""Families in torch or CuPy, and gradient training. `--device` chooses where they live."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks import cells, families
from benchmarks.cells import Row
from benchmarks.compare import TRAINED, Ours
from benchmarks.problem import Problem, Task
from benchmarks.report import Run, SkipError
from benchmarks.residuals import paper_error
from benchmarks.suites.paper import methods
from benchmarks.timing import Contender, race


@dataclass(frozen=True)
class Device:
    name: str
    xp: Any
    put: Callable[[np.ndarray], Any]
    wait: Callable[[], object]  # returns once all queued work is done

    def synthetic(self, n: int) -> Problem:
        return families.synthetic(n, xp=self.xp, put=self.put)

    def synchronised(self, contender: Contender) -> Contender:
        """GPU calls return before their work is done, so the clock must wait for the queue."""

        def sweep(ps: np.ndarray) -> Any:
            result = contender.sweep(ps)
            self.wait()
            return result

        def prepare() -> None:
            if contender.prepare:
                contender.prepare()
            self.wait()

        return replace(contender, sweep=sweep, prepare=prepare)


def _open(name: str) -> Device:
    library = "cupy" if name == "cupy" else "torch"
    if not find_spec(library):
        raise SkipError(f"{library} is not installed")
    if library == "cupy":
        import cupy

        gpu = cupy.cuda.Device()
        model = cupy.cuda.runtime.getDeviceProperties(gpu.id)["name"].decode()
        return Device(f"CuPy {cupy.__version__}, {model}", cupy, cupy.asarray, gpu.synchronize)
    import torch

    device = torch.device(name)

    def put(array: np.ndarray) -> Any:
        return torch.asarray(array, device=device)

    if device.type == "cpu":
        return Device("torch, CPU", torch, put, lambda: None)
    if device.type != "cuda":
        raise ValueError(f"--device must be cpu, cuda, cuda:N or cupy, not {name!r}")
    if not torch.cuda.is_available():
        raise SkipError("torch finds no CUDA device")
    model = torch.cuda.get_device_name(device)
    return Device(f"torch, {model}", torch, put, lambda: torch.cuda.synchronize(device))


def main(run: Run) -> None:
    n = run.pick(512, 64)
    with run.table(
        "Other array libraries",
        'Synthetic family in double precision, trained, with method="surrogate" and A(p) built on '
        "the device, against that library's own batched solver and against our NumPy path.",
    ) as table:
        for op, check in (("inv", "each"), ("inv", "sample"), ("svd", "each")):
            table.row(f"{op}, n = {n}, check={check}", _speed, op, n, check)

    n = run.pick(128, 64)
    with run.table(
        "Gradient training",
        "Synthetic family. RelErr is the paper's squared relative error, over points that the "
        "surrogate answered. The family is close to I, so the last column gives the RelErr of "
        "answering with identity matrices.",
    ) as table:
        for op in ("inv", "svd"):
            table.row(f"{op}, n = {n}", _gradient, op, n)


def _speed(run: Run, op: str, n: int, check: str) -> Row:
    device = _open(run.device)
    task = Task(device.synthetic(n), op, 300, options={"check": check}).pinned()
    ours, on_numpy = Ours(task), Ours(replace(task, problem=families.synthetic(n)))

    def native(ps: np.ndarray) -> Any:
        return getattr(device.xp.linalg, op)(device.xp.stack([task.problem.matrix(p) for p in ps]))

    # A GPU's batched solver is only efficient on a large batch, so there it gets every point.
    budget = 0.3 if run.device == "cpu" else None
    timings = race(
        run,
        {
            "ours": device.synchronised(ours.contender(TRAINED)),
            "native": device.synchronised(Contender(native, task.points(), budget)),
            "numpy": on_numpy.contender(TRAINED),
        },
    )
    over = timings["ours"].seconds / timings["numpy"].seconds
    return {
        "Device": device.name,
        "Points": task.count,
        "Its own solver": timings["native"].cell(),
        "Ours": timings["ours"].cell(),
        "Speed-up": cells.ratio(timings["native"].seconds / timings["ours"].seconds),
        "Ours on NumPy": timings["numpy"].cell(),
        "Time / NumPy path": cells.ratio(over),
        "Answered by": ours.audits[TRAINED].methods,
        "Worst residual": ours.audits[TRAINED].cell(task),
    }


def _gradient(run: Run, op: str, n: int) -> Row:
    device = _open(run.device)
    task = methods.by_gradient(Task(device.synthetic(n), op, methods.TRAINING_POINTS))
    trial = methods.Trial(task)
    race(run, {"ours": device.synchronised(trial.contender())})
    host, eye = families.synthetic(n), np.eye(n)
    guess = [eye] if op == "inv" else [eye, np.ones(n), eye]
    trivial = np.mean([paper_error(op, host.matrix(p), guess, {}) for p in host.points(20)])
    return {
        "Device": device.name,
        "Training": cells.duration(trial.training),
        "RelErr": cells.error(trial.error),
        "Paper: RelErr": cells.error(methods.PAPER_ERROR[op]),
        "Answered by": trial.audit.methods,
        "tol": cells.error(task.tol),
        "Worst residual": trial.audit.cell(task),
        "RelErr of I": cells.error(float(trivial)),
    }
