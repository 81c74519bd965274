"""Choosing how to train a piece."""

from __future__ import annotations

from neumatc_linalg._core.types import Rows
from neumatc_linalg._methods.galerkin.greedy import Projector, system_to_project
from neumatc_linalg._methods.learning.job import Job, Outcome
from neumatc_linalg._methods.learning.pieces import Piece
from neumatc_linalg._methods.surrogate.interpolation import Interpolator


def train(job: Job, piece: Piece, rows: Rows) -> Outcome:
    """Give a piece a fit, answering some of its waiting points on the way."""
    settings = job.sweep.options.gradient
    if settings is not None:
        from neumatc_linalg._methods.surrogate.gradient import train_by_gradient  # imports torch

        return train_by_gradient(job, piece, rows, settings)
    system = system_to_project(job)
    if system is not None:
        projector = Projector(job, piece, rows, system)
        outcome = projector.run()
        if outcome is not None:
            outcome.why = projector.why or outcome.why
            return outcome
        job.surrogate.projects, piece.workspace, rows = False, None, projector.rows
    return Interpolator(job, piece, rows).run()
