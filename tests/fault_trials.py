"""Snapshots with planted faults, and the judgement of what `diagnose` makes of them."""

import copy
from dataclasses import dataclass

import numpy as np
import pandapower as pp
from scipy import stats

from estimators import Estimator, InvalidInput, Network, NotConverged, Unobservable
from estimators.estimator import estimate_plainly
from tests import metering
from tests.planted_faults import EARLIER_LOADS, NoPlace, Planting


@dataclass
class Case:
    faults: list
    network: Network
    truth: np.ndarray
    snapshots: list  # noisy, of which the last is judged
    is_detectable: bool


def plant(grid, kinds, seed):
    """Draws again where the true grid has no power flow, or the plan does not observe the estimator's."""
    for attempt in range(20):
        planting = Planting(grid, random := np.random.default_rng([*np.atleast_1d(seed), attempt]))
        faults, true, network = [getattr(planting, kind)() for kind in kinds], grid.net, grid.network
        try:
            if planting.true_changes:
                true = metering.solve(_changed(grid.net, planting.true_changes))
            if planting.model_changes:
                network = Network.from_pandapower(_changed(grid.net, planting.model_changes))
            values = grid.values_on(true) if planting.true_changes else grid.values.copy()
            for corrupt in planting.corruptions:
                corrupt(values)
            earlier = [grid.values_on(grid.at_load(share)) for share in EARLIER_LOADS if planting.frozen]
            exact = [grid.measurements.with_values(one) for one in (*earlier, values)]
            noisy = [metering.noisy(one, random.integers(2**32)) for one in exact]
            exact, noisy = (_with_frozen(snapshots, planting.frozen) for snapshots in (exact, noisy))
            return Case(
                faults, network, np.nan_to_num(metering.true_voltage(true)), noisy, _detectable(network, exact[-1])
            )
        except (pp.LoadflowNotConverged, UserWarning, InvalidInput, Unobservable):
            continue
    raise NoPlace


def _changed(net, changes):
    net = copy.deepcopy(net)
    for change in changes:
        change(net)
    return net


def _with_frozen(snapshots, frozen):
    is_frozen = np.isin(np.arange(len(snapshots[0])), frozen)
    return [one.with_values(np.where(is_frozen, snapshots[0].values, one.values)) for one in snapshots]


def _detectable(network, exact):
    """Without noise it raises a normalised residual, or a meter that should read zero, so far above the limit that
    noise hides it once in a hundred times. Or it leaves no estimate."""
    try:
        estimate = estimate_plainly(Estimator(network), exact, None)
    except NotConverged:
        return True
    reason = estimate._workings.snapshot.problem.binding.channels.reason
    idle = [text.endswith(("is open", "is dead")) for text in reason]
    largest = max(estimate.detection.largest_residual, (abs(exact.values) / exact.std_dev)[idle].max(initial=0))
    return bool(largest > estimate.detection.residual_limit + stats.norm.ppf(0.99))


def judge(case, **options):
    """`named` counts a fault among the causes that tie, and `first` only where it leads them."""
    estimator = Estimator(case.network, diagnose=True, **options)
    try:
        *_, estimate = (estimate_plainly(estimator, snapshot, None) for snapshot in case.snapshots)
    except NotConverged:
        return {"named": False, "first": False, "alone": False, "wrong": False, "misleading": False, "said": "none"}
    workings = estimate._workings
    said = [[one, *one.rivals] for one in workings.diagnoses if one.cause != "live_voltage"]
    right = [[any(fault.is_named_by(one) for fault in case.faults) for one in tied] for tied in said]
    error = abs(np.where(estimate.buses.status == "dead", 0, estimate.voltage) - case.truth)
    sigma = np.hypot(estimate.buses.vm_std_pu, np.radians(estimate.buses.va_std_degree) * estimate.buses.vm_pu)
    is_far = (error > 5 * sigma.fillna(0).to_numpy() + 1e-6).any()
    return {
        "named": all(any(fault.is_named_by(one) for tied in said for one in tied) for fault in case.faults),
        "first": all(any(fault.is_named_by(tied[0]) for tied in said) for fault in case.faults),
        "alone": len(said) == len(case.faults) and all(one == [True] for one in right),
        "wrong": any(tied[0].cause != "unexplained" and not any(one) for tied, one in zip(said, right, strict=True)),
        "misleading": bool(workings.consistent and is_far and np.nanmax(error) > 1.5 * _plain_error(case)),
        "consistent": workings.consistent,
        "said": ", ".join(tied[0].label + f" (or {tied[0].alternative})" * (len(tied) > 1) for tied in said),
    }


def _plain_error(case):
    """0 where plain least squares finds no estimate, since it then misleads nobody."""
    try:
        voltage = estimate_plainly(Estimator(case.network), case.snapshots[-1], None).voltage
    except NotConverged:
        return 0.0
    return abs(np.nan_to_num(voltage) - case.truth).max()
