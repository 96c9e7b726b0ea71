"""Compiling the kernels, or loading them from numba's cache, would hold up a live run's first frames. A tiny run
does it beforehand."""

import functools
from typing import Any

import numpy as np
import pandapower as pp

from estimators.observability import forest
from harness.files.grids import quiet_pandapower
from harness.running.rig import Rig, assemble
from harness.running.simulation import run_rig
from harness.scenario.schema import Scenario

_NEED_PHASORS = {"linear", "fusion"}


def warm_up(rig: Rig) -> None:
    if tiny := _rehearsal(rig.scenario):
        run_rig(assemble(tiny), None)


def _rehearsal(scenario: Scenario) -> dict[str, Any] | None:
    """The tiny scenario, unless this process has been through all that it would use."""
    methods = {section.method for section in scenario.estimators.values() if not section.is_external} or {"linear"}
    models = {group.model for group in scenario.pmus} or ({"phasor"} if methods & _NEED_PHASORS else set())
    diagnoses = any(section.diagnose for section in scenario.estimators.values())
    if (needed := methods | models | ({"diagnose"} if diagnoses else set())) <= _rehearsed:
        return None
    _rehearsed.update(needed)
    if models:  # a lossy fleet needs this search, and two buses never do
        edges = forest.SiteEdges(2, np.array([0, 1]), np.array([0]), np.array([1]))
        forest.exchange(edges, np.ones(1, bool), np.full(1, -1))
    estimators: dict[str, Any] = {method: {"method": method, "every_s": 0.05} for method in methods}
    if diagnoses:  # its kernels run only on a fault
        estimators["diagnosing"] = {"every_s": 0.05, "diagnose": True}
    return {
        "grid": _two_buses(),
        "duration_s": 0.3,
        "links": {"lossy": {"loss": 0.3}},
        "rtus": [{"buses": "all", "skew_ms": 0}],
        "pmus": [{"buses": [bus], "model": model, "link": "lossy"} for bus, model in enumerate(models)],
        "estimators": estimators,
        "events": [{"kind": "gross_error", "at_s": 0, "measurement": "rtu/bus/1/v", "sigmas": 30}] * diagnoses,
    }


_rehearsed: set[str] = set()


@functools.cache
def _two_buses() -> Any:
    with quiet_pandapower():
        net = pp.create_empty_network(add_stdtypes=False)
        pp.create_buses(net, 2, 10.0)
        pp.create_ext_grid(net, 0)
        pp.create_line_from_parameters(net, 0, 1, 1.0, 1.0, 40.0, 0.0, 1.0)
        pp.create_load(net, 1, 0.8)
    return net
