"""Direct training of one piece: sample, fit by least squares, and sample where that fails."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, suppress

import numpy as np

from neumatc_linalg._arrays import HOST, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._methods.surrogate.bases import FITTERS, SPARE_UNITS, BasisFit
from neumatc_linalg._methods.surrogate.gauge import Unaligned, gauge_of
from neumatc_linalg._methods.surrogate.pieces import PieceFit, Scale, SurrogatePiece
from neumatc_linalg._methods.surrogate.serving import FitServer
from neumatc_linalg._methods.surrogate.training import (
    MIN_ROWS,
    TOO_DEAR,
    TOO_LARGE,
    Sampler,
    Sketches,
    Trainer,
    TrainingOutcome,
    truncation_errors,
)

_FIRST_ROUND = 9  # With one parameter, training starts from this many samples.
_FEWEST = 7  # An error can be estimated from this many samples.
_ERROR_DIMENSIONS = 48  # This many random sums estimate a norm well enough.
_GOAL_SHARE = 0.3  # A fit aims at this share of the threshold, so that few points fail by luck.
_TRUNCATION_SHARE = 0.5  # Truncation gets this share of the allowed error, and fitting the rest.
_EVALUATION_SHARE = 0.2  # Evaluating many points at once may add this share of the allowed error.
_ESTIMATE_SLACK = 2.0  # Leave-one-out errors are about this many times too high.
_CORNER_EXCESS = 5.0  # With several parameters, errors are this many times larger in the corners.
_SINE_SLACK = 3.0  # The sine network may err this many times more than the best basis.
_NEGLIGIBLE = 0.05  # Sines are as good as free below this share of the cost of a point.
# A fit is tried at so many points; at the more if it will be trusted.
_TRIALS, _THOROUGH_TRIALS = 8, 24
_MAX_TRIALS = 8  # At most this many fits are tried for one piece.
_MARGINAL = 0.6  # Above this share of the threshold, chance decides whether a point passes.
_MOST_POINTS = 0.6  # A fit that is good at this share of its trial points may fail only in places.
_PROVISIONAL = 100.0  # With no point left to sample, a fit this many times off its goal is tried.
_STRICTEST, _LARGEST_STEP = 1e6, 1e3  # A goal is tightened by at most so much in all, and at once.
# An error that stops falling below this level may be harmless noise; only the check can tell.
_NOISE = 3e-3
# An error has stalled at this share of its expected fall, of at least so much a sample.
_STALLED_SHARE, _SLOWEST_RATE = 0.2, 0.1
_ROUGH = 1000.0  # A fit that misses by this factor has failed grossly.
_PLACES = (0.375, 0.875, 0.125, 0.625)  # Roughness is tested at these shares of a piece's points.
_TESTED_ROWS = 96  # That needs this many points, or twice as many if splitting may cost any amount.
_LOCALISED = 30.0  # A misfit of this many times the median marks a jump, a kink or a pole.
_WINDOW = 5  # Such a misfit is measured over this many neighbouring samples.
_ROUGH_REASON = "the results vary too fast between the points for any surrogate"
_NOISY_REASON = "the results are noisier than tol"


def _real(values: Host) -> Host:
    return np.ascontiguousarray(values).view(np.float64)


def _misfits(sketches: Sketches, windows: Host) -> Host:
    """Return how far each row of samples is from a polynomial, by its last divided difference."""
    x = sketches.x[windows, 0]
    weights = 1 / (x[:, :, None] - x[:, None, :] + np.eye(x.shape[1])).prod(axis=2)
    weights /= np.abs(weights).sum(axis=1, keepdims=True)
    differences = np.einsum("wj,wjs->ws", weights, np.hstack(sketches.stacks)[windows])
    return np.asarray(HOST.norms(differences))


def _survey(sketches: Sketches) -> tuple[list[float], Host | None]:
    """Return the ends of any interval where samples are far rougher, and their smoothest place."""
    t, order = sketches.t, np.argsort(sketches.x[:, 0])
    if t.shape[1] > 1 or len(order) < 3 * _WINDOW:
        return [], None
    windows = np.lib.stride_tricks.sliding_window_view(order, _WINDOW)
    sizes = HOST.norms(np.hstack(sketches.stacks))[windows].max(axis=1)
    misfits = _misfits(sketches, windows) / (sizes + 1e-300)
    if not misfits.max() > _LOCALISED * np.median(misfits):
        return [], t[windows[misfits.argmin()]].mean(axis=0, keepdims=True)
    worst = windows[int(misfits.argmax())]
    first = worst[0] if worst[0] == order[0] else worst[1]
    last = worst[-1] if worst[-1] == order[-1] else worst[-2]
    return [float(t[first, 0]), float(t[last, 0])], None


class Interpolator(Trainer):
    def __init__(
        self, server: FitServer, sampler: Sampler, piece: SurrogatePiece, rows: Rows
    ) -> None:
        super().__init__(server, sampler, piece, rows)
        self._parameters, self._plan = len(piece.lo), server.plan
        self._copies = 2 if self._gauge.cost else 1  # a latent tensor, and any aligned samples
        room = self._sweep.store.limit // (self._target.nbytes * (1 + self._copies) + 1) - 2
        self._most = min(sampler.most, room)
        self._automatic = self._sweep.options.basis in ("auto", "projection")
        self._goal = _GOAL_SHARE * self._threshold
        self._enough = _ESTIMATE_SLACK * self._goal  # the estimated error at which a fit is tried
        if self._parameters > 1:  # a trial is dear there, and errors peak in the corners
            self._enough /= _CORNER_EXCESS
        self._fitted = self._trials = 0  # samples in the latest round, and fits that were tried
        self._rational = _FEWEST - 2, max(self._target.gains)  # its latest samples and error

    def run(self) -> TrainingOutcome:
        piece, may_continue = self._piece, self._sweep.may_continue
        if self._most < _FIRST_ROUND:
            return TrainingOutcome(why=TOO_LARGE, hopeless=True)
        # Small calls save up for a whole attempt; a fit that cannot be followed up is wasted.
        whole = 2 * (self._fitting_cost(len(piece.samples)) + self._trial_cost())
        if not len(self._rows) and not may_continue(whole):
            return TrainingOutcome(why=TOO_DEAR)
        first = self._first_round()
        wanted, lost = max(min(first, self._most) - len(piece.samples), 3), False
        best: BasisFit | None = None
        while True:
            if not may_continue(self._fitting_cost(len(piece.samples) + wanted)):
                return TrainingOutcome(why=TOO_DEAR)
            if len(self._rows):
                picks = self._informative(wanted, best.attraction if best else None)
                if (why := self._sampler.objection(piece, len(picks))) is not None:
                    return TrainingOutcome(why=why)
                piece.samples += (samples := self._take(picks))
                lost |= len(samples) < len(picks)
            count, previous, added = len(piece.samples), best, len(piece.samples) - self._fitted
            if count < _FEWEST or not added:
                if lost and len(self._rows) >= MIN_ROWS:  # perhaps only in a part of the piece
                    return self._fail("many points have no result that can be learned")
                return TrainingOutcome()
            if previous is None and self._exact_misses():
                return self._fail(self._target.unreachable)
            self._sweep.spend(cost := self._fitting_cost(count))
            try:
                with self._threads(cost):
                    sketches, self._fitted = self._sketches(), count
            except Unaligned as error:
                return self._fail(str(error)) if error.final else self._split(str(error))
            best, needed = self._assess(sketches)
            stalled = previous is not None and self._stalled(previous, best, added)
            last_chance = not len(self._rows) and best.error <= _PROVISIONAL * self._enough
            if best.error <= self._enough or last_chance or stalled:
                if (outcome := self._try(sketches, best, stalled)) is not None:
                    return outcome
                needed = self._needed(best, best.rate)
            # Early rates understate: an oscillation shows no decay until it is resolved.
            early = count < self._most / 3 and needed < 1.6 * self._most
            patient = early or count < 2 * first - 1
            if count >= self._most or ((needed > self._most or stalled) and not patient):
                return self._split(_ROUGH_REASON, best, sketches)
            if not len(self._rows):
                piece.due = piece.exact + int(np.clip((needed - count) / 2, 1, count / 2))
                return TrainingOutcome()
            least, growth = (2, count - 1) if self._parameters == 1 else (count // 8, count // 2)
            if best.attraction is not None:
                growth = count // 3  # a rational fit converges all at once
            wanted = int(min(max(needed - count + 0.5, least), growth, self._most - count))

    # Costs

    def _threads(self, cost: float) -> AbstractContextManager[None]:
        shared = threads.holds_limit() and cost > costs.FIT_THREADS
        return threads.parallel(self._sweep.options.workers, shared)

    def _fitting_cost(self, count: int) -> float:
        # Sketches outlive a call, unless they depend on a gauge.
        fresh = count - max(self._fitted, sum(bool(x.sketch) for x in self._piece.samples))
        sketching = fresh * (costs.sketch(self._target.nbytes) + self._gauge.cost)
        return sketching + costs.polynomial_fit(count, self._parameters)

    def _trial_cost(self) -> float:
        building = costs.latent_tensor(len(self._piece.samples), self._target.nbytes)
        return building + _TRIALS * self._plan.serving_cost(_TRIALS)

    def _first_round(self) -> int:
        """Where fits are dear and samples are not, the first look must be a telling one."""
        first = _FIRST_ROUND if self._parameters == 1 else 3 * 2**self._parameters + 6
        price, allows = self._sampler.price, self._sweep.may_continue
        if allows(4 * self._fitting_cost(first)):
            return first
        sizes = [first * k for k in (2, 3) if 8 * k * first <= len(self._rows)]
        return max([first, *(m for m in sizes if allows(self._fitting_cost(m) + m * price))])

    def _patience(self) -> int:
        """Return the number of fallbacks that cost about as much as fitting again."""
        count, price = len(self._piece.samples), self._target.sample_cost
        if self._parameters > 1:  # hundreds of samples make a refit dear, and corners stay weak
            return max(1, int((self._trial_cost() + self._fitting_cost(count)) / price))
        return max(
            1, int(min((count * self._gauge.cost + self._trial_cost() / 4) / price, _FEWEST))
        )

    # Which basis fits the sketches, and how well

    def _candidate(self, sketches: Sketches, name: str) -> BasisFit:
        values = np.hstack(sketches.stacks)
        # Complex weights halve the degree of a rational function, where the result allows them.
        if not (name == "rational" and self._target.complex_weights):
            values = _real(values)
        if self._parameters > 1 and values.shape[1] > _ERROR_DIMENSIONS:
            mixer = np.random.default_rng(0).standard_normal((values.shape[1], _ERROR_DIMENSIONS))
            values = values @ mixer / _ERROR_DIMENSIONS**0.5
        return FITTERS[name](sketches.t, sketches.x, values)

    def _needed(self, candidate: BasisFit, rate: float) -> float:
        """Predict the number of samples at which a candidate meets the goal."""
        count, k = len(self._piece.samples), self._parameters
        excess = math.log(max(candidate.error / self._enough, 1.0))
        if math.isnan(rate):
            return count + 2 + excess
        return float(count * (1 + excess / max(rate * count * k, 1e-9)) ** k)

    def _assess(self, sketches: Sketches) -> tuple[BasisFit, float]:
        """Return the most promising basis, and the samples that it is likely to need."""
        sweep, count, basis = self._sweep, len(sketches.t), self._sweep.options.basis
        # Polynomials converge as the sine network does and are cheaper to fit, so they navigate.
        best = self._candidate(sketches, "sine" if basis == "sine" else "chebyshev")
        needed, cost = self._needed(best, best.rate), costs.rational_fit(count, self._op.dtype)
        slow = self._automatic and needed > 1.5 * count and count > _FIRST_ROUND
        if self._parameters == 1 and (basis == "rational" or (slow and sweep.may_continue(cost))):
            sweep.spend(cost)
            rational = self._candidate(sketches, "rational")
            (earlier, error), self._rational = self._rational, (count, rational.error)
            rate = math.log(max(error / max(rational.error, 1e-300), 1)) / (count - earlier)
            # Its error is measured at inner samples only, so it must win clearly.
            if basis == "rational" or rational.error < best.error / 10:
                best, needed = rational, min(needed, self._needed(rational, rate))
        if needed <= 2 * self._most:
            saving = (len(self._rows) - (needed - count)) * self._plan.gain(needed / 2)
            sweep.expect(max(saving, sweep.budget.forecast))
        return best, needed

    def _stalled(self, previous: BasisFit, best: BasisFit, added: int) -> bool:
        """Say whether the error has stopped falling, as it does at the noise of the samples."""
        if math.isnan(previous.rate) or math.isnan(best.rate):
            return False
        expected = max(previous.rate, _SLOWEST_RATE / self._parameters**3) * added
        fall = math.log(max(previous.error, 1e-300) / max(best.error, 1e-300))
        return expected > 1 and fall < _STALLED_SHARE * expected and best.error < _NOISE

    def _cheapest(self, sketches: Sketches, best: BasisFit) -> BasisFit:
        """Take the sine network unless it is less accurate or noticeably dearer."""
        count, cost = len(sketches.t), costs.sine_fit(len(sketches.t))
        free = costs.SINE * (count + SPARE_UNITS) < _NEGLIGIBLE * self._plan.serving_cost(count / 2)
        if self._automatic and self._parameters == 1 and free and self._sweep.may_continue(cost):
            self._sweep.spend(cost)
            sine = self._candidate(sketches, "sine")
            allowed = max(_SINE_SLACK * best.error, self._goal / self._piece.strictness)
            return sine if sine.error <= min(self._enough, allowed) else best
        return best

    # Fits

    def _build(self, sketches: Sketches, candidate: BasisFit) -> tuple[PieceFit, float]:
        """Keep the directions that the goal needs. Also return the size of what was dropped."""
        error, span = self._goal / self._piece.strictness, candidate.span
        weights, sizes, latents, dropped = [], [], [], 0.0
        for field, stack in enumerate(sketches.stacks):
            values = stack if candidate.complex_weights else _real(stack)
            values = values if span is None else span.T @ values
            if values.shape[1] > 2 * len(values):
                values = np.transpose(np.linalg.qr(values.T, "r"))  # the same left vectors, sooner
            u, s, _ = np.linalg.svd(values, full_matrices=False)
            u = u if span is None else span @ u
            errors = truncation_errors(u, s)
            depth = max(1, int((errors > _TRUNCATION_SHARE * error).sum()))
            dropped = max(dropped, float(errors[depth]))
            weights.append(u[:, :depth])
            sizes.append(s[:depth])
            latents.append(sketches.combine(u[:, :depth].conj().T, field))
        basis, structure = candidate.build(np.hstack(weights)), self._gauge.structure
        fit = PieceFit(self._op.backend, basis, self._scale, latents, sketches.shapes, structure)
        fit.significance = np.concatenate(sizes) / (_EVALUATION_SHARE * error)
        return fit, dropped

    def _try(self, sketches: Sketches, best: BasisFit, stalled: bool) -> TrainingOutcome | None:
        """Build a fit and test it. Return None if that shows that more samples are needed."""
        sweep, piece, threshold = self._sweep, self._piece, self._threshold
        count, cost, chosen = len(piece.samples), self._trial_cost(), self._cheapest(sketches, best)
        while self._trials < _MAX_TRIALS:
            self._trials += 1
            if not sweep.may_continue(cost):
                return TrainingOutcome(why=TOO_DEAR)
            if not self._sampler.make_room(self._copies * count * self._target.nbytes, piece):
                return TrainingOutcome(why=TOO_LARGE)
            sweep.spend(cost)
            with self._threads(cost):
                fit, dropped = self._build(sketches, chosen)
            residuals = self._trial(fit)
            high, middle = residuals[-2:][0], residuals[len(residuals) // 2]  # one may be at a bump
            # A marginal fit is improved while that is possible, and then used as it is.
            improvable = self._trials < _MAX_TRIALS / 2 and (dropped > 0 or not stalled)
            improvable &= sweep.may_continue(cost + self._fitting_cost(count + 2))
            improvable &= self._parameters == 1 or high > threshold
            # A gross failure in a small part says nothing of the rest, which the fit can serve
            # at once. What that saves pays for the part, which gets a piece of its own.
            most = residuals[int(_MOST_POINTS * (len(residuals) - 1))]
            local = most <= _MARGINAL * threshold and high > _ROUGH * threshold
            if high <= _MARGINAL * threshold or local or (middle <= threshold and not improvable):
                fit.provisional = len(residuals) < 3 and best.error > self._enough and not stalled
                fit.proven &= not local
                self._server.surrogate.install(piece, fit)
                piece.due = piece.exact + self._patience()
                return TrainingOutcome()
            if middle > threshold and self._exact_misses():
                return self._fail(self._target.unreachable)
            exhausted = dropped == 0 and chosen is best  # these samples can give no better fit
            noisy = middle > _ROUGH * self._goal / 10 and dropped < best.error
            if stalled and (noisy or exhausted):
                return self._fail(_NOISY_REASON)
            # Now we know how much larger residuals are than errors in the sketches.
            between = 0.0 if stalled else chosen.error / _ESTIMATE_SLACK
            amplification = min(high, _LARGEST_STEP * self._goal) / max(dropped + between, 1e-300)
            piece.strictness = float(np.clip(amplification, 1.5 * piece.strictness, _STRICTEST))
            self._enough = min(self._enough, _ESTIMATE_SLACK * self._goal / amplification)
            if exhausted or (best.error > self._enough and not stalled and len(self._rows)):
                return None
            chosen = best
        return self._fail("no fit passes the check")

    def _trial(self, fit: PieceFit) -> Host:
        """Return a fit's sorted residuals at some waiting points, which it may answer."""
        sweep, rows, answers = self._sweep, self._rows, self._sweep.answers
        count = _THOROUGH_TRIALS if sweep.checker.sampling or sweep.training else _TRIALS
        count *= self._parameters
        if len(rows) > count:  # all over, and where interpolation errs most
            worst = self._informative(3)
            rows = rows[np.union1d(sampling.spread(self._t[rows], count - 3, self._rng), worst)]
        tried = self._server.try_out(fit, rows)
        self._rows = answers.waiting(self._rows)
        sweep.spend(len(answers.waiting(tried)) * self._plan.serving_cost(fit.mean_rank))
        residuals = sweep.checker.measured[tried[~answers.failed[tried]]]
        if len(residuals) < 3:  # the latest sample at least shows what truncation costs
            residuals = np.array([self._latest_residual(fit)])
        return np.sort(np.nan_to_num(residuals, nan=np.inf, posinf=np.inf))

    # Pieces that one fit cannot serve

    def _split(
        self, why: str, best: BasisFit | None = None, sketches: Sketches | None = None
    ) -> TrainingOutcome:
        piece, count = self._piece, len(self._rows)
        hopeless = TrainingOutcome(why=why, hopeless=True)
        if self._sampler.has_fallback and not self._server.fits:
            return hopeless  # pieces would take more samples than the other method costs
        if count and count + len(piece.samples) < 2 * MIN_ROWS and piece.depth > 0:
            piece.due = 2 * (piece.exact + count)
            return TrainingOutcome(why=why)
        trouble, easiest = _survey(sketches) if sketches else ([], None)
        if trouble:  # the rest is smooth, so the forecast still stands
            return TrainingOutcome(
                [t for t in trouble if self._scale.lo[0] < t < self._scale.hi[0]]
            )
        if self._parameters > 1:
            slow = best is None or best.rate * len(piece.samples) < 0.5
            piece.failures += slow and piece.depth % self._parameters == 0
        elif not count:
            piece.failures += best is not None and best.rate < _SLOWEST_RATE
        # A gauge often fails over the whole range, so that alone is no reason for the test.
        elif (best or piece.depth) and all(map(self._is_rough, _PLACES)):
            return hopeless
        if piece.failures >= (2 if count else 3):
            return hopeless
        return self._halves(best.slowest_axis if best else None)._replace(first=easiest)

    def _is_rough(self, place: float) -> bool:
        """Tell noise from fine detail by a few neighbouring points, the finest there is."""
        sweep, piece, sampler = self._sweep, self._piece, self._sampler
        distinct = np.unique(self._t[self._rows, 0], return_index=True)[1]
        cost = _FEWEST * (costs.sketch(self._target.nbytes) + self._gauge.cost)
        # Once a place has proved smooth, the easiest parts go on until one of them has a fit.
        hopeful = any(piece.contains(t).all() or not self._server.fits for t in sampler.smooth)
        if hopeful or len(distinct) < _TESTED_ROWS * (1 + sweep.insists):
            return False
        if not sweep.may_continue(cost) or sampler.objection(piece, _FEWEST) is not None:
            return False
        sweep.spend(cost)
        start = int(place * (len(distinct) - _FEWEST))
        if len(samples := self._take(distinct[start : start + _FEWEST])) == _FEWEST:
            t, gauge = np.array([x.t for x in samples]), gauge_of(self._target, sweep.spend)
            with suppress(Unaligned):
                surrogate = self._server.surrogate
                sketches = Sketches(self._target, surrogate, samples, Scale.covering(t), gauge)
                if not _misfits(sketches, np.arange(_FEWEST)[None])[0] > _ROUGH * self._goal:
                    sampler.smooth.append(t)
                    return False
        piece.samples += samples  # they mark the place as hard, so other parts are trained first
        return True
