"""Looks for a misunderstanding that would explain an inconsistent estimate better than a bad meter does."""

from dataclasses import replace

import numpy as np

from estimators.bad_data.findings import Findings
from estimators.bad_data.residuals import Residuals
from estimators.errors import NotConverged, Unobservable, some
from estimators.model import rows as code
from estimators.model.binding import bind
from estimators.model.channels import AT_INJECTION
from estimators.model.problem import Problem
from estimators.observability.coverage import Surveyor
from estimators.snapshot import Snapshot

_STRAINED = 2.0  # a normalised residual that makes another reading of the shunts worth a whole estimate


def explain(snapshot: Snapshot, findings: Findings, residuals: Residuals) -> list[str]:
    binding = snapshot.problem.binding
    network, rows = binding.network, binding.rows
    accused = residuals.score > _STRAINED
    accused[list(findings.bad)] = True
    at_shunt = (binding.terminal_kind[rows.terminal] == AT_INJECTION) & (rows.origin == code.METER)
    at_shunt[at_shunt] = network.node_shunt[binding.row_node[at_shunt]] != 0
    # Removal can settle on good measurements instead of the misread ones, so any conviction near a shunt counts.
    if (at_shunt & accused).any() or (at_shunt.any() and len(findings.bad) > len(rows) / 20):
        if _fits_with_other_shunt_reading(snapshot):
            other = not snapshot.measurements.plan.include_shunts
            reading = (
                "include the power of shunts and wards, as res_bus does" if other else "leave out shunts and wards"
            )
            return [f"The measurements fit if bus injections {reading}. Read them with include_shunts={other}."]

    worst = [] if residuals.detection(snapshot.false_alarm_rate).passed else [int(residuals.score.argmax())]
    doubted = [row for row in (*findings.bad, *worst, *(row for group in findings.ambiguous for row in group))]
    if len(nodes := binding.row_node[doubted][rows.origin[doubted] == code.ZERO_INJECTION]):
        buses = some(network.bus_index[network.node_bus[np.unique(nodes)]])
        return [
            f"Bus {buses} has no load or generator and was taken to inject nothing, which does not fit. "
            "If it does inject, add the element, measure it, or set zero_injection."
        ]
    return []


def _fits_with_other_shunt_reading(snapshot: Snapshot) -> bool:
    binding, measurements = snapshot.problem.binding, snapshot.measurements.with_other_shunt_reading()
    pseudo = bool((binding.rows.origin == code.PSEUDO).any())
    problem = Problem(bind(binding.network, measurements.plan, binding.taps.choice if binding.taps else None, pseudo))
    method = type(snapshot.method)(problem, snapshot.method.options)
    other = replace(
        snapshot, problem=problem, method=method, surveyor=Surveyor(problem.binding), measurements=measurements
    )
    try:
        return Residuals(problem, other.solve((), None)).detection(snapshot.false_alarm_rate).passed
    except (NotConverged, Unobservable):
        return False
