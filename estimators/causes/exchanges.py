"""Values that arrive under each other's names: a point's P and Q, or the readings of two points."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Ints
from estimators.causes.devices import Devices, groups
from estimators.causes.hypothesis import Clues, Hypothesis
from estimators.causes.instruments import Correction, FixedFault, in_use
from estimators.causes.trial import Trial
from estimators.prepared_snapshot import PreparedSnapshot

# Of so many pairs, one can fit a bad value by chance. That is likeliest for two single values.
_PQ_SURPRISE, _POINTS_SURPRISE, _VALUES_SURPRISE = 2.0, 5.0, 8.0
_MOST_CLUES = 8  # any two of these are tried; other points only within their device


class Exchange(FixedFault):
    """The first half of its measurements has the values of the second, and the reverse."""

    def correction(self, snapshot: PreparedSnapshot) -> Correction:
        """A table's sigma can belong to the value or to the name, so each gets the larger."""
        given, here = snapshot.measurements, self.measurements
        there = np.roll(here, len(here) // 2)
        sigmas = (np.maximum(sigma[here], sigma[there]) for sigma in (given.std_dev, given.std_dev_across))
        return Correction(here, given.values[there], *sigmas)

    def screened(self, trial: Trial) -> tuple[float, float]:
        """An idle meter has no row, and should get a zero."""
        gain, size = super().screened(trial)
        if len(trial.idle) and (is_idle := np.isin(self.measurements, trial.idle)).any():
            read = trial.sigmas_from_zero(self.measurements) ** 2
            gain += float((read - np.roll(read, len(read) // 2))[is_idle].sum())
        return gain, size


class PqSwap(Exchange):
    cause = "pq_swap"

    def surprise(self, size: float) -> float:
        return _PQ_SURPRISE


@dataclass(frozen=True, eq=False)
class PointSwap(Exchange):
    whole_points: bool

    cause = "point_swap"

    def surprise(self, size: float) -> float:
        return _POINTS_SURPRISE if self.whole_points else _VALUES_SURPRISE


def hypotheses(trial: Trial, clues: Clues) -> Iterator[Hypothesis]:
    devices, present = Devices.of(trial.binding), in_use(trial)
    present[trial.idle] = True
    suspects = np.append(trial.loud[np.argsort(devices.point[trial.loud])], clues.measurements)
    worst, nearby = suspects[:_MOST_CLUES], np.isin(devices.device, devices.device[suspects]) & present
    strained, most_strained = set(devices.point[suspects].tolist()), set(devices.point[worst].tolist())
    points: dict[int, dict[str, int]] = {}  # the readings of each, by type
    for readings in groups(devices.point, np.flatnonzero(nearby), nearby):
        if len(by_type := dict(zip(devices.kind[readings].tolist(), readings.tolist(), strict=True))) == len(readings):
            points[int(devices.point[readings[0]])] = by_type

    for number in sorted(strained & set(points)):
        if {"p", "q"} <= set(by_type := points[number]):
            pair = np.array([by_type["p"], by_type["q"]])
            yield PqSwap(devices.point_name(pair[0]), devices.device_name(pair[0]), pair, devices.bus[pair])
    for (first, ones), (second, others) in itertools.combinations(points.items(), 2):
        if (first not in strained and second not in strained) or not (kinds := sorted(set(ones) & set(others))):
            continue
        both = np.array([[ones[kind] for kind in kinds], [others[kind] for kind in kinds]])
        if devices.device[both[0, 0]] != devices.device[both[1, 0]] and not {first, second} <= most_strained:
            continue
        yield _swap(devices, both, [devices.point_name(position) for position in both[:, 0]], True)
        for pair in both.T if len(kinds) > 1 else ():
            if pair[0] in worst or pair[1] in worst:
                yield _swap(devices, pair, trial.binding.plan.index[pair].astype(str).tolist(), False)


def _swap(devices: Devices, both: Ints, names: list[str], whole_points: bool) -> PointSwap:
    positions = both.ravel()
    device = " and ".join(dict.fromkeys(devices.device_name(position) for position in positions.tolist()))
    return PointSwap(" and ".join(names), device, positions, devices.bus[positions], whole_points)
