"""One round of diagnosis: screens every hypothesis near the trouble, and confirms the promising ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.causes import (
    branches,
    exchanges,
    instruments,
    parameters,
    phase_order,
    short_circuits,
    single_values,
    switches,
)
from estimators.causes.devices import Devices
from estimators.causes.hypothesis import NO_MEASUREMENTS, SURE_TO_TRY, Clues, Hypothesis, Remodel, Source
from estimators.causes.trial import Trial
from estimators.errors import InvalidInput, NotConverged, Unobservable
from estimators.model.limits import TIE_MARGIN
from estimators.network.switching import Switchyard

_SOURCES: Sequence[Source] = [
    kind.hypotheses
    for kind in (single_values, instruments, phase_order, exchanges, switches, branches, parameters, short_circuits)
]
# A row is a clue if its normalised residual exceeds these shares of the limit and of the largest. A fault spread over
# many rows can fail the test of J with none of them above the limit.
_CLUE_SHARE_OF_LIMIT, _CLUE_SHARE_OF_LARGEST = 0.5, 0.25
_MOST_CLUES, _MOST_MODEL_CLUES = 32, 10
# A candidate is confirmed only if the linear test lowers J by this share of what it does for the best one confirmed so
# far. A large fault bends a nonlinear estimate, so there the ranking is only a guide, and a poor one while
# nothing fits.
_LINEAR_SHARE, _SHARE, _SHARE_WHILE_NOTHING_FITS = 0.98, 0.8, 0.5
# These bound the work of a round. Confirming a fault of the model takes a new model for each refinement of its size.
_MOST_CONFIRMED, _MOST_REMODELLED, _MOST_REFINEMENTS = 64, 24, 6
_MOST_CLOSINGS = 4
_SETTLED_GAIN = 0.05  # a size is final once refining it would lower J by less, which is a fifth of its sigma or so
# A hypothesis must promise to lower J by the squared residual limit, as removing one value at that limit would. Its
# estimate must keep this share of that.
_LEAST_GAIN_SHARE = 0.5
# A free size costs ln(gain), which is Occam's factor for a size of that many sigmas; and at least this, which fitting
# noise gains in 5 % of snapshots.
_LEAST_SIZE_PRICE = 4.0
_BLINDNESS_PRICE = 2 * TIE_MARGIN  # a model that leaves buses unobservable gets rid of any evidence there
_IMPLAUSIBLE_PRICE = 100.0  # of voltages that no grid has. During a short circuit every explanation pays it
_SIMPLE_FIRST = 0.05  # a hypothesis without a size takes one estimate, and often spares the others
_EQUAL_COST = 0.01  # the order of the rows moves a cost by less


@dataclass(frozen=True, eq=False)
class Explanation:
    hypothesis: Hypothesis
    size: float
    trial: Trial  # with it undone
    gain: float
    cost: float = 0.0

    @property
    def name(self) -> tuple[str, ...]:
        return self.hypothesis.cause, self.hypothesis.element, *self.hypothesis.companions


class Explainer:
    def __init__(self, remodel: Remodel, history: Source) -> None:
        self._remodel, self._sources = remodel, [*_SOURCES, history]
        self.estimates = 0

    def best(self, base: Trial) -> list[Explanation]:
        """The best explanation of a trial's trouble, and then those that tie with it. Empty if none gains enough."""
        if base.fits:
            return []
        least_gain = _LEAST_GAIN_SHARE * base.test.residual_limit**2
        if not (found := [one for one in self._confirmed(base) if one.gain > least_gain]):
            return []
        price = size_price(max(one.gain for one in found))
        found = sorted((replace(one, cost=_cost(base, one, price)) for one in found), key=lambda one: one.cost)
        tied: dict[tuple[str, ...], Explanation] = {}
        for one in found:
            if one.cost < found[0].cost + TIE_MARGIN:
                tied.setdefault(one.name, one)
        devices = Devices.of(base.binding)

        def rank(one: Explanation) -> tuple:
            """Between equals the place decides, and not the row."""
            members = one.hypothesis.measurements
            place = sorted(zip(devices.point[members].tolist(), devices.kind[members].tolist(), strict=True))
            values = sorted(abs(base.snapshot.measurements.values[members]).tolist())
            return max(one.cost - found[0].cost, _EQUAL_COST), place, values, one.name

        return sorted(tied.values(), key=rank)

    def closings(self, base: Trial) -> Iterator[Explanation]:
        """The likeliest switches to be closed though reported open, even if closing one alone fits worse."""
        found = [one for one in switches.hypotheses(base, _clues(base)) if not one.switchable.closed]
        for one in sorted(found, key=lambda one: -float(f"{one.gain:.6g}"))[:_MOST_CLOSINGS]:
            if one.gain > base.test.residual_limit**2 and (explanation := self._confirm(base, one, 0.0, 0.0)):
                yield explanation

    def _confirmed(self, base: Trial) -> list[Explanation]:
        clues = _clues(base)
        screened = [(*one.screened(base), one) for source in self._sources for one in source(base, clues)]
        screened = [entry for entry in screened if entry[0] > base.test.residual_limit**2 and np.isfinite(entry[1])]
        screened.sort(key=lambda entry: -float(f"{entry[0]:.6g}") * (1 - _SIMPLE_FIRST * entry[2].free_sizes))
        found: list[Explanation] = []
        bar, remodelled = 0.0, 0
        for promised, size, hypothesis in screened[:_MOST_CONFIRMED]:
            if promised < bar:
                continue
            if any(one.trial.fits and _is_simpler_form(one.hypothesis, hypothesis) for one in found):
                continue
            if (
                hypothesis.of_model
                and not isinstance(hypothesis, single_values.FalseZeroInjection)
                and (remodelled := remodelled + 1) > _MOST_REMODELLED
            ):
                continue
            best_gain = max((one.gain for one in found), default=0.0)
            if explanation := self._confirm(base, hypothesis, size, best_gain):
                found.append(explanation)
                share = _SHARE if explanation.trial.fits else _SHARE_WHILE_NOTHING_FITS
                share = _LINEAR_SHARE if base.snapshot.method.is_linear else share
                reached = explanation.gain if promised == SURE_TO_TRY else min(promised, explanation.gain)
                bar = max(bar, share * reached - 3 * TIE_MARGIN)
        if not (any(one.trial.fits for one in found) or base.snapshot.method.is_linear):
            devices = (self._confirm(base, one, 0.0, 0.0) for one in single_values.unexplained_devices(base, clues))
            found += [one for one in devices if one and one.trial.fits and not one.trial.sees_less_than(base)]
        return found

    def _confirm(self, base: Trial, hypothesis: Hypothesis, size: float, best_gain: float) -> Explanation | None:
        """Estimate with the fault undone, and refine its size for as long as it may still catch up."""
        try:
            for refinements in range(_MOST_REFINEMENTS, 0, -1):
                self.estimates += 1
                trial = Trial.of(hypothesis.corrected(replace(base.snapshot, partial=True), size, self._remodel))
                more, better = hypothesis.refined(trial, size)
                if more < _SETTLED_GAIN or better == size or refinements == 1:
                    break
                is_hopeless = base.misfit - trial.misfit + 2 * more < best_gain - 3 * TIE_MARGIN
                if np.isnan(better) and more < TIE_MARGIN:
                    break
                if is_hopeless or np.isnan(better):
                    return None
                size = better
        except (NotConverged, Unobservable, InvalidInput):
            return None
        if trial.sees_less_than(base) and not (hypothesis.cause == "wrong_status" or hypothesis.foretells_readings):
            return None
        return Explanation(hypothesis, size, trial, base.misfit - trial.misfit)


def size_price(gain: float) -> float:
    return max(float(np.log(gain)), _LEAST_SIZE_PRICE)


def _is_simpler_form(one: Hypothesis, other: Hypothesis) -> bool:
    return (one.cause, one.element, one.companions) == (
        other.cause,
        other.element,
        other.companions,
    ) and one.free_sizes < other.free_sizes


def _cost(base: Trial, explanation: Explanation, price: float) -> float:
    """Each degree of freedom that is lost is a size that was free. Noise alone would have given J 1 for it."""
    hypothesis, trial = explanation.hypothesis, explanation.trial
    lost = base.freedom - trial.freedom
    freed = lost * (price if lost > 0 and not hypothesis.foretells_readings else 1.0)
    blindness = _BLINDNESS_PRICE * (trial.sees_less_than(base) and not hypothesis.foretells_readings)
    surprise = hypothesis.surprise(explanation.size) + _IMPLAUSIBLE_PRICE * (not trial.is_plausible)
    return trial.misfit + freed + price * hypothesis.free_sizes + surprise + blindness


def _clues(trial: Trial) -> Clues:
    binding, score, devices = trial.binding, trial.residuals.score, Devices.of(trial.binding)
    least = max(_CLUE_SHARE_OF_LIMIT * trial.test.residual_limit, _CLUE_SHARE_OF_LARGEST * score.max())
    rows = np.flatnonzero(score > least)
    readings = trial.residuals.solution.readings
    place = (
        readings.value[rows],
        binding.rows.reactive[rows],
        binding.rows.quantity[rows],
        binding.rows.terminal[rows],
    )
    rows = rows[np.lexsort((*place, -np.log(score[rows]).round(5)))][:_MOST_CLUES]
    sources = (binding.rows.sources([row]) for row in rows.tolist())
    measurements = np.concatenate([NO_MEASUREMENTS, *(one[np.argsort(devices.point[one])] for one in sources)])
    nodes = binding.row_node[rows[:_MOST_MODEL_CLUES]]
    buses = np.append(trial.network.node_bus[nodes[nodes < trial.network.nodes]], devices.bus[trial.loud])
    # Between phasors a fault shows where it lies. Elsewhere the nearest meter can be a branch away.
    near = Switchyard.of(trial.network).around(buses, 0 if trial.snapshot.method.is_linear else 1)
    return Clues(rows, measurements, near)
