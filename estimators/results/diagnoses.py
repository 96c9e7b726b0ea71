"""What was wrong with a snapshot, and how that was found."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators.bad_data.findings import Diagnosis, Findings
from estimators.bad_data.residuals import Residuals
from estimators.causes.devices import Devices
from estimators.causes.hypothesis import NO_MEASUREMENTS
from estimators.model import rows as code
from estimators.prepared_snapshot import PreparedSnapshot
from estimators.results.premises import live_voltmeters

DIAGNOSIS_COLUMNS = ["cause", "element", "device", "size", "unit", "score", "alternative"]


@dataclass(frozen=True)
class Identification:
    re_estimations: int
    suspects: list[Hashable]  # every measurement that failed a test on the way
    cosines: dict[str, float]  # of `geometric`: "whole", or "active" and "reactive"
    cross_check: list[str]  # of `cross_check`: "scada_inside", "scada_outside", "phasor", "false_data"


def all_diagnoses(snapshot: PreparedSnapshot, findings: Findings, residuals: Residuals) -> list[Diagnosis]:
    """The causes that were found, and then each rejected row as a fault of its own."""
    binding, found = snapshot.problem.binding, list(findings.causes)
    rows, network = binding.rows, binding.network
    found += _live_voltages(snapshot)
    if not findings.bad or "false_data" in findings.cross_check:
        return found
    misfit = snapshot.misfit(findings.solution)
    for row, score in findings.bad.items():
        parts = rows.sources([row])
        if row in findings.absorbed:
            continue
        if rows.origin[row] == code.ZERO_INJECTION:
            node = binding.row_node[row]
            size = (
                abs(findings.solution.state[node])
                * np.linalg.norm(residuals.point.at.residual[rows.unit(row)])
                * network.base_mva
            )
            found.append(
                Diagnosis(
                    "false_zero_injection",
                    f"bus/{network.bus_index[network.node_bus[node]]}",
                    "",
                    float(size),
                    "MVA",
                    score,
                    parts,
                )
            )
        else:
            size = misfit[row] if len(rows.unit(row)) == 1 else np.linalg.norm(misfit[rows.unit(row)])
            first = Devices.of(binding).first(parts) if len(parts) > 1 else parts[0]
            device = Devices.of(binding).device_name(first)
            found.append(
                Diagnosis("gross_error", str(binding.plan.index[first]), device, float(size), "sigmas", score, parts)
            )
    return found


def _live_voltages(snapshot: PreparedSnapshot) -> list[Diagnosis]:
    """The readings are taken to be right, so they count as no one's bad measurements."""
    binding, given, found = snapshot.problem.binding, snapshot.measurements, {}
    for meter in live_voltmeters(snapshot).tolist():
        element, size = f"bus/{binding.network.bus_index[binding.channels.bus[meter]]}", float(abs(given.values[meter]))
        found[element] = Diagnosis(
            "live_voltage", element, "", size, "pu", size / given.std_dev[meter], NO_MEASUREMENTS
        )
    return list(found.values())


def diagnosis_table(diagnoses: list[Diagnosis], index: pd.Index) -> pd.DataFrame:
    rows = [
        [*(getattr(one, name) for name in DIAGNOSIS_COLUMNS), index[one.measurements].tolist()] for one in diagnoses
    ]
    return pd.DataFrame(rows, columns=[*DIAGNOSIS_COLUMNS, "measurements"])
