"""Direct training of one piece: sample, fit by least squares, and sample where that fails."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._methods.surrogate.bases import SPARE_UNITS, BasisFit
from neumatc_linalg._methods.surrogate.coordinates import Scale
from neumatc_linalg._methods.surrogate.gauge import Unaligned, gauge_of
from neumatc_linalg._methods.surrogate.pieces import PieceFit, SurrogatePiece
from neumatc_linalg._methods.surrogate.samples import Sketches
from neumatc_linalg._methods.surrogate.training import (
    MIN_ROWS,
    TOO_DEAR,
    TOO_LARGE,
    SurrogateCall,
    TrainingOutcome,
    most_samples,
)

_FIRST_ROUND = 9  # With one parameter, training starts from this many samples.
_WORTH_THREADS = 4000.0  # A step of fewer microseconds does not repay threads.
_FEWEST = 7  # An error can be estimated from this many samples.
_GOAL_SHARE = 0.3  # A fit aims at this share of the threshold, so that few points fail by luck.
# A fit is tried at so many points; at the more if it will be trusted.
_TRIALS, _THOROUGH_TRIALS = 8, 24
_MAX_TRIALS = 8  # At most this many fits are tried for one piece.
_ESTIMATE_SLACK = 2.0  # Leave-one-out errors are about this many times too high.
_CORNER_EXCESS = 5.0  # With several parameters, errors are this many times larger in the corners.
_MARGINAL = 0.6  # Above this share of the threshold, chance decides whether a point passes.
_MOST_POINTS = 0.6  # A fit that is good at this share of its trial points may fail only in places.
_PROVISIONAL = 100.0  # With no point left to sample, a fit this many times off its goal is tried.
_STRICTEST, _LARGEST_STEP = 1e6, 1e3  # A goal is tightened by at most so much in all, and at once.
# An error that stops falling below this level may be harmless noise; only the check can tell.
_NOISE = 3e-3
# An error has stalled at this share of its expected fall, of at least so much a sample.
_STALLED_SHARE, _SLOWEST_RATE = 0.2, 0.1
_SINE_SLACK = 3.0  # The sine network may err this many times more than the best basis.
_ROUGH = 1000.0  # A fit that misses by this factor has failed grossly.
_ROUGH_REASON = "the results vary too fast between the points for any surrogate"
_NOISY_REASON = "the results are noisier than tol"
_UNLEARNABLE_REASON = "many points have no result that can be learned"
_NEGLIGIBLE = 0.05  # Sines are as good as free below this share of the cost of a point.


class Interpolator:
    def __init__(self, call: SurrogateCall, piece: SurrogatePiece, rows: Rows) -> None:
        self._call, self._piece, self._rows = call, piece, rows
        self._sweep, self._op = call.sweep, call.sweep.op
        self._target = call.target
        self._parameters = len(piece.lo)
        self._scale = call.scale(piece, rows)
        self._gauge = gauge_of(self._target)
        # Samples, their aligned copies and the latent tensor must fit together.
        room = (
            call.sweep.store.limit // (call.target.nbytes * (3 if self._gauge.cost else 2) + 1) - 2
        )
        self._most = min(most_samples(self._parameters), room)
        self._sketches: Sketches | None = None
        self._sketched = 0
        self._rational: tuple[int, float] | None = None  # its last sample count and error
        self._goal = _GOAL_SHARE * call.checker.threshold
        self._enough = _ESTIMATE_SLACK * self._goal  # the estimated error at which a fit is tried
        if self._parameters > 1:  # a trial is dear there, and errors peak in the corners
            self._enough /= _CORNER_EXCESS
        self._previous: tuple[int, BasisFit] | None = None
        self._trials = 0
        self._lost = False  # some exact answers gave no sample

    def run(self) -> TrainingOutcome:
        call, piece = self._call, self._piece
        if self._most < _FIRST_ROUND:
            return TrainingOutcome(self._rows, why=TOO_LARGE, hopeless=True)
        if piece.rough and self._rough():  # as the piece that it was cut from
            return TrainingOutcome(self._rows, why=_ROUGH_REASON, hopeless=True)
        first = _FIRST_ROUND if self._parameters == 1 else 3 * 2**self._parameters + 6
        if not self._sweep.may_continue(4 * self._fitting_cost(first)):
            # Fits are dear here and samples are not, so the first look must be a telling one.
            sizes = [first * k for k in (2, 3) if 8 * k * first <= len(self._rows)]
            price, allows = call.sample_price, self._sweep.may_continue
            first = max([first, *(m for m in sizes if allows(self._fitting_cost(m) + m * price))])
        wanted = max(min(first, self._most) - len(piece.samples), 3)
        best: BasisFit | None = None
        # Small calls save up for a whole attempt; a fit that cannot be followed up is wasted.
        whole = 2 * self._fitting_cost(len(piece.samples)) + 2 * self._trial_cost()
        if not len(self._rows) and not self._sweep.may_continue(whole):
            return TrainingOutcome(self._rows, why=TOO_DEAR)
        while True:
            if not self._sweep.may_continue(self._fitting_cost(len(piece.samples) + wanted)):
                return TrainingOutcome(self._rows, why=TOO_DEAR)
            if (why := self._sample(wanted, best)) is not None:
                return TrainingOutcome(self._rows, why=why)
            count = len(piece.samples)
            if count < _FEWEST or count == self._sketched:
                if self._lost and len(self._rows) >= MIN_ROWS:  # perhaps only in a part of it
                    return call.fail(piece, self._scale, self._rows, _UNLEARNABLE_REASON)
                return TrainingOutcome(self._rows)
            if self._sketches is None and call.exact_misses(piece):
                return call.fail(piece, self._scale, self._rows, self._target.unreachable)
            try:
                best, needed = self._assess()
            except Unaligned as error:
                if error.final:
                    return call.fail(piece, self._scale, self._rows, str(error))
                return self._split(None, str(error))
            stalled = self._stalled(best)
            last_chance = not len(self._rows) and best.error <= _PROVISIONAL * self._enough
            if best.error <= self._enough or last_chance or stalled:
                if (outcome := self._try(best, stalled)) is not None:
                    return outcome
                needed = self._needed(best, best.rate)
            # Early rates understate: an oscillation shows no decay until it is resolved.
            patient = count < 2 * first - 1 or (
                count < self._most / 3 and needed < 1.6 * self._most
            )
            if count >= self._most or ((needed > self._most or stalled) and not patient):
                return self._split(best, _ROUGH_REASON)
            if not len(self._rows):
                piece.due = piece.exact + int(np.clip((needed - count) / 2, 1, count / 2))
                return TrainingOutcome(self._rows)
            growth = count - 1 if self._parameters == 1 else count // 2
            if best.attraction is not None:
                growth = count // 3  # a rational fit converges all at once
            least = 2 if self._parameters == 1 else count // 8
            wanted = int(min(max(needed - count + 0.5, least), growth, self._most - count))

    def _threads(self, cost: float) -> AbstractContextManager[None]:
        shared = threads.holds_limit() and cost > _WORTH_THREADS
        return threads.parallel(self._sweep.options.workers, shared)

    def _stalled(self, best: BasisFit) -> bool:
        """Say whether the error has stopped falling, as it does at the noise of the samples."""
        count, previous = len(self._piece.samples), self._previous
        self._previous = count, best
        if previous is None or math.isnan(previous[1].rate) or math.isnan(best.rate):
            return False
        expected = max(previous[1].rate, _SLOWEST_RATE / self._parameters**3) * (
            count - previous[0]
        )
        fall = math.log(max(previous[1].error, 1e-300) / max(best.error, 1e-300))
        return expected > 1 and fall < _STALLED_SHARE * expected and best.error < _NOISE

    def _fitting_cost(self, count: int) -> float:
        fresh = count - self._sketched
        if not self._gauge.cost:  # sketches outlive a call unless they depend on a gauge
            fresh = count - sum(sample.sketch is not None for sample in self._piece.samples)
        aligning = self._gauge.cost and self._gauge.cost * self._target.sample_cost + costs.ALIGNING
        sketching = fresh * (costs.sketch(self._target.nbytes) + aligning)
        return sketching + costs.polynomial_fit(count, self._parameters)

    def _trial_cost(self) -> float:
        building = costs.latent_tensor(len(self._piece.samples), self._target.nbytes)
        return building + _TRIALS * self._call.plan.serving_cost(_TRIALS)

    def _sample(self, count: int, best: BasisFit | None) -> str | None:
        rows, t = self._rows, self._call.t
        if not len(rows):
            return None
        attraction = best.attraction(t[rows]) if best and best.attraction else None
        known = self._scale(self._piece.coordinates())
        picks = sampling.most_informative(
            self._scale(t[rows]), known, count, self._sweep.rng, attraction
        )
        why = self._call.affords(self._piece, len(picks))
        if why is None:
            self._rows = sampling.without(rows, picks)
            self._piece.exact += len(picks)
            samples = self._call.take(rows[picks])
            self._piece.samples += samples
            self._lost |= len(samples) < len(picks)
        return why

    def _needed(self, candidate: BasisFit, rate: float) -> float:
        """Predict the number of samples at which a candidate meets the goal."""
        count, k = len(self._piece.samples), self._parameters
        excess = math.log(max(candidate.error / self._enough, 1.0))
        if math.isnan(rate):
            return count + 2 + excess
        return float(count * (1 + excess / max(rate * count * k, 1e-9)) ** k)

    def _assess(self) -> tuple[BasisFit, float]:
        """Return the most promising basis, and the samples that it is likely to need."""
        samples, basis = self._piece.samples, self._sweep.options.basis
        count = len(samples)
        self._sweep.spend(cost := self._fitting_cost(count))
        self._sketched = count
        try:
            with self._threads(cost):
                surrogate, last = self._call.surrogate, self._sketches
                sketches = Sketches(
                    self._target, surrogate, samples, self._scale, self._gauge, last
                )
        finally:
            self._sweep.spend(self._gauge.take_overhead())
        self._sketches = sketches
        # Polynomials converge as the sine network does and are cheaper to fit, so they navigate.
        best = sketches.candidate("sine" if basis == "sine" else "chebyshev")
        needed = self._needed(best, best.rate)
        slow = basis in ("auto", "projection") and needed > 1.5 * count and count > _FIRST_ROUND
        cost = costs.rational_fit(count, self._op.dtype)
        affordable = self._sweep.may_continue(cost)
        if self._parameters == 1 and (basis == "rational" or (slow and affordable)):
            self._sweep.spend(cost)
            rational = sketches.candidate("rational")
            earlier, error = self._rational or (_FEWEST - 2, max(self._target.gains))
            self._rational = count, rational.error
            rate = math.log(max(error / max(rational.error, 1e-300), 1)) / (count - earlier)
            # Its error is measured at inner samples only, so it must win clearly.
            if basis == "rational" or rational.error < best.error / 10:
                best, needed = rational, min(needed, self._needed(rational, rate))
        if needed <= 2 * self._most:
            served = len(self._rows) - (needed - count)
            self._call.forecast(served * self._call.plan.gain(needed / 2))
        return best, needed

    def _cheapest(self, best: BasisFit) -> BasisFit:
        """Take the sine network unless it is less accurate or noticeably dearer."""
        assert self._sketches is not None
        count = len(self._piece.samples)
        cost = costs.sine_fit(count)
        features = costs.SINE * (count + SPARE_UNITS)
        if (
            self._sweep.options.basis in ("auto", "projection")
            and self._parameters == 1
            and features < _NEGLIGIBLE * self._call.plan.serving_cost(count / 2)
            and self._sweep.may_continue(cost)
        ):
            self._sweep.spend(cost)
            sine = self._sketches.candidate("sine")
            if sine.error <= min(
                self._enough, max(_SINE_SLACK * best.error, self._goal / self._piece.strictness)
            ):
                return sine
        return best

    def _try(self, best: BasisFit, stalled: bool) -> TrainingOutcome | None:
        """Build a fit and test it. Return None if that shows that more samples are needed."""
        assert self._sketches is not None
        call, piece = self._call, self._piece
        nbytes = len(piece.samples) * call.target.nbytes
        cost = self._trial_cost()
        chosen, threshold = self._cheapest(best), call.checker.threshold
        while self._trials < _MAX_TRIALS:
            self._trials += 1
            if not self._sweep.may_continue(cost):
                return TrainingOutcome(self._rows, why=TOO_DEAR)
            if not call.make_room(nbytes * (2 if self._gauge.cost else 1), piece):
                return TrainingOutcome(self._rows, why=TOO_LARGE)
            self._sweep.spend(cost)
            with self._threads(cost):
                fit, dropped = self._sketches.build(chosen, self._goal / piece.strictness)
            residuals = self._trial(fit)
            high, middle = residuals[-2:][0], residuals[len(residuals) // 2]  # one may be at a bump
            # A marginal fit is improved while that is possible, and then used as it is.
            improvable = self._trials < _MAX_TRIALS / 2 and (dropped > 0 or not stalled)
            again = cost + self._fitting_cost(len(piece.samples) + 2)
            improvable &= self._sweep.may_continue(again)
            improvable &= self._parameters == 1 or high > threshold
            # A gross failure in a small part says nothing of the rest, which the fit can serve
            # at once. What that saves pays for the part, which gets a piece of its own.
            most = residuals[int(_MOST_POINTS * (len(residuals) - 1))]
            local = most <= _MARGINAL * threshold and high > _ROUGH * threshold
            if high <= _MARGINAL * threshold or local or (middle <= threshold and not improvable):
                fit.provisional = len(residuals) < 3 and best.error > self._enough and not stalled
                fit.proven &= not local
                call.surrogate.install(piece, fit)
                piece.due = piece.exact + self._patience(cost)
                return TrainingOutcome(self._rows)
            if middle > threshold and call.exact_misses(piece):
                return call.fail(piece, self._scale, self._rows, self._target.unreachable)
            if stalled and middle > _ROUGH * self._goal / 10 and (dropped < best.error):
                return call.fail(piece, self._scale, self._rows, _NOISY_REASON)
            # Now we know how much larger residuals are than errors in the sketches.
            between = 0.0 if stalled else chosen.error / _ESTIMATE_SLACK
            shortfall = min(high / self._goal, _LARGEST_STEP)
            amplification = shortfall * self._goal / max(dropped + between, 1e-300)
            piece.strictness = float(np.clip(amplification, 1.5 * piece.strictness, _STRICTEST))
            self._enough = min(self._enough, _ESTIMATE_SLACK * self._goal / amplification)
            if dropped == 0 and chosen is best and stalled:
                return call.fail(piece, self._scale, self._rows, _NOISY_REASON)
            if dropped == 0 and chosen is best:
                self._enough = min(self._enough, best.error / 2)
                return None
            if best.error > self._enough and not stalled and len(self._rows):
                return None
            chosen = best
        return call.fail(piece, self._scale, self._rows, "no fit passes the check")

    def _patience(self, trial_cost: float) -> int:
        """Return the number of fallbacks that cost about as much as fitting again."""
        count, price = len(self._piece.samples), self._target.sample_cost
        if self._parameters > 1:  # hundreds of samples make a refit dear, and corners stay weak
            return max(1, int((trial_cost + self._fitting_cost(count)) / price))
        return max(1, int(min(count * self._gauge.cost + trial_cost / price / 4, _FEWEST)))

    def _trial(self, fit: PieceFit) -> Host:
        """Return a fit's sorted residuals at some waiting points, which it may answer."""
        call, piece, sweep, rows = self._call, self._piece, self._sweep, self._rows
        count = _THOROUGH_TRIALS if call.checker.sampling or sweep.training else _TRIALS
        count *= self._parameters
        picks = np.arange(len(rows))
        if len(rows) > count:  # all over, and where interpolation errs most
            x, known = self._scale(call.t[rows]), self._scale(piece.coordinates())
            worst = sampling.most_informative(x, known, 3, sweep.rng)
            picks = np.union1d(sampling.spread(call.t[rows], count - 3, sweep.rng), worst)
        tried = call.try_out(fit, rows[picks])
        self._rows = sweep.answers.waiting(rows)
        self._sweep.spend(len(sweep.answers.waiting(tried)) * call.plan.serving_cost(fit.mean_rank))
        residuals = call.checker.measured[tried[~sweep.answers.failed[tried]]]
        if len(residuals) < 3:  # the latest sample at least shows what truncation costs
            residuals = np.array([call.sample_residual(fit, piece) or 0.0])
        return np.sort(np.nan_to_num(residuals, nan=np.inf, posinf=np.inf))

    def _split(self, best: BasisFit | None, why: str) -> TrainingOutcome:
        call, piece, rows = self._call, self._piece, self._rows
        if call.has_fallback and not call.fits:  # pieces would take more samples than it costs
            return TrainingOutcome(rows, why=why, hopeless=True)
        if len(rows) and len(rows) + len(piece.samples) < 2 * MIN_ROWS and piece.depth > 0:
            piece.due = 2 * (piece.exact + len(rows))
            return TrainingOutcome(rows, why=why)
        trouble = self._sketches.trouble() if self._sketches and best else None
        if trouble is not None:  # the rest is smooth, so the forecast still stands
            return TrainingOutcome(
                rows, [cut for cut in trouble if self._scale.lo[0] < cut < self._scale.hi[0]]
            )
        if self._parameters > 1:
            if best is None or best.rate * len(piece.samples) < 0.5:
                piece.failures += piece.depth % self._parameters == 0
        elif not len(rows):
            piece.failures += best is not None and best.rate < _SLOWEST_RATE
        elif piece.depth % 2 or piece.failures:
            piece.rough = self._rough()
            piece.failures += piece.rough
        if piece.failures >= (2 if len(rows) else 3):
            return TrainingOutcome(self._rows, why=why, hopeless=True)
        return call.halves(piece, self._scale, self._rows, best.slowest_axis if best else None)

    def _rough(self) -> bool:
        """Tell noise from fine detail: fit a few neighbouring points, the finest there is."""
        sweep, rows, piece = self._sweep, self._rows, self._piece
        piece.rough = False
        distinct = np.unique(self._call.t[rows, 0], return_index=True)[1]
        if len(distinct) < 2 * MIN_ROWS:
            return False
        start = int(sweep.rng.integers(len(distinct) // 4, len(distinct) // 2))
        picks = distinct[start : start + _FIRST_ROUND]
        self._sketched, self._sketches = 0, None
        cost = self._fitting_cost(len(picks))
        if not self._sweep.may_continue(cost) or self._call.affords(piece, len(picks)):
            return False
        self._sweep.spend(cost)
        self._rows = sampling.without(rows, picks)
        samples = self._call.take(rows[picks])
        if len(samples) < _FEWEST:
            return True
        scale = Scale.covering(np.array([sample.t for sample in samples]))
        try:
            sketches = Sketches(
                self._target, self._call.surrogate, samples, scale, gauge_of(self._target)
            )
        except Unaligned:
            return True
        return sketches.candidate("chebyshev").error > _ROUGH * self._goal
