"""What is done when the data does not tell one cause: readings are set aside, and sigmas are widened."""

from dataclasses import replace

import numpy as np

from estimators.arrays import Complexes, Ints
from estimators.bad_data.findings import Findings
from estimators.causes.hypothesis import SizedHypothesis
from estimators.causes.trial import Trial
from estimators.prepared_snapshot import PreparedSnapshot

_ASIDE_SIGMAS = 2.0  # a reading that is set aside gets this many times its possible error as its sigma
_MATTERS_SIGMAS = 3.0  # two explanations disagree on a voltage if they put it further apart
_ROUNDS_SAFELY = 0.15  # a whole number with a smaller sigma is rounded wrongly once in a thousand times
_ALIKE_PU = 1e-6


def set_aside(snapshot: PreparedSnapshot, suspects: list[tuple[Ints, Trial]]) -> PreparedSnapshot:
    """Each entry is some measurements, and the estimate that would be right if they were bad.

    Readings that tie are often all that observes some bus. So they stay, with a sigma wider than their possible
    error, and any sound meter overrules them.
    """
    given = snapshot.measurements
    widest = np.zeros(len(given))
    for positions, trial in suspects:
        if len(positions):
            as_given, rows = replace(trial.snapshot, measurements=given), trial.binding.rows
            misfit, entries = abs(as_given.misfit(trial.residuals.solution)), rows.gather[:, positions].tocoo()
            row_sigma = np.sqrt(rows.mixing.power(2) @ np.nan_to_num(given.std_dev, posinf=0) ** 2)
            np.fmax.at(widest, positions[entries.col], (misfit * row_sigma)[entries.row] / abs(entries.data))
    along, across = (np.hypot(sigma, _ASIDE_SIGMAS * widest) for sigma in (given.std_dev, given.std_dev_across))
    return replace(snapshot, measurements=given.with_values(given.values, along, across))


def add_rival(findings: Findings, best: Trial, rival: Trial) -> None:
    apart = _apart(best.voltage, rival.voltage)
    _widen(findings, apart)
    if (abs(apart) > _ALIKE_PU).any() and not findings.in_doubt:
        sigma = best.network.at_buses(np.sqrt(sum(best.residuals.state_variance())), 0.0)
        findings.in_doubt = bool((abs(apart) > _MATTERS_SIGMAS * sigma + _ALIKE_PU).any())


def add_size(findings: Findings, hypothesis: SizedHypothesis, trial: Trial) -> None:
    """The estimate takes the size for exact. One sigma of it moves the state by G^-1 H' W d / sqrt(d' C d)."""
    residuals, direction = trial.residuals, hypothesis.direction(trial)
    precision = float(direction @ residuals.covariance_with(direction))
    if precision > 0 and (hypothesis.free_sizes or precision * _ROUNDS_SAFELY**2 < 1):
        move = residuals.factor.solve(residuals.point.gradient(residuals.point.weight * direction)) / np.sqrt(precision)
        _widen(findings, _apart(trial.voltage, trial.voltage + trial.network.at_buses(move, 0j)))


def add_either_side(findings: Findings, trial: Trial, sides: Ints, between: list[int]) -> None:
    """One of some switches in series is open, so the buses between them have the voltage of one side or the other."""
    first, second = trial.voltage[sides].reshape(2, -1)
    apart = np.zeros(len(trial.voltage), complex)
    apart[between] = _apart(first, second).max()
    _widen(findings, apart)
    findings.in_doubt |= bool((trial.voltage[between] == 0).any())  # a dead bus has no sigma to say it


def add_unexplained(findings: Findings, snapshot: PreparedSnapshot, trials: list[Trial], buses: Ints) -> None:
    """Nothing tells whether the removed readings or the model are wrong. So any of the estimates on the way may be the
    nearest, and each of these buses may be further off than the worst."""
    voltage = snapshot.problem.binding.network.at_buses(findings.solution.state, 0j)
    for trial in trials:
        apart = _apart(voltage, trial.voltage)
        apart[buses] = complex(apart[buses].real.max(), apart[buses].imag.max())
        along, across = (trial.network.at_buses(np.sqrt(one), 0.0)[buses] for one in trial.residuals.state_variance())
        apart[buses] += _MATTERS_SIGMAS * (along + 1j * across)
        _widen(findings, apart)
    findings.in_doubt = True


def _apart(voltage: Complexes, other: Complexes) -> Complexes:
    """How far each of the other voltages lies along this one, plus j times how far across."""
    difference = np.nan_to_num((other - voltage) * np.exp(-1j * np.angle(voltage)))
    return abs(difference.real) + 1j * abs(difference.imag)


def _widen(findings: Findings, apart: Complexes) -> None:
    known = apart if findings.doubt is None else findings.doubt
    findings.doubt = np.maximum(known.real, apart.real) + 1j * np.maximum(known.imag, apart.imag)
