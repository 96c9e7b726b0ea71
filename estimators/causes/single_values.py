"""What is left when no cause explains more: one bad value, one zero injection that is none, or one bad device."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimators.bad_data.findings import row_at_fault
from estimators.causes.devices import Devices, groups
from estimators.causes.hypothesis import NO_MEASUREMENTS, SURE_TO_TRY, Clues, Hypothesis, Remodel, SetAside
from estimators.causes.instruments import in_use
from estimators.causes.trial import Trial
from estimators.model import rows as code
from estimators.prepared_snapshot import PreparedSnapshot

_SURPRISE = 2.0  # so that a cause which fits as well is named first
_DEVICE_SIZES = 2  # its price, which patches on two of its readings do not beat
_MOST_DEVICE_CLUES = 4


@dataclass(frozen=True, eq=False)
class GrossError(SetAside):
    gain: float
    sigmas: float

    cause, unit = "gross_error", "sigmas"

    def screened(self, trial: Trial) -> tuple[float, float]:
        return self.gain, self.sigmas

    def surprise(self, size: float) -> float:
        return _SURPRISE

    def reported(self, size: float, trial: Trial) -> float:
        return size


@dataclass(frozen=True, eq=False)
class FalseZeroInjection(Hypothesis):
    gain: float

    cause, unit, of_model = "false_zero_injection", "MVA", True

    def screened(self, trial: Trial) -> tuple[float, float]:
        return self.gain, 0.0

    def corrected(self, snapshot: PreparedSnapshot, size: float, remodel: Remodel) -> PreparedSnapshot:
        return replace(snapshot, injecting=(*snapshot.injecting, int(self.buses[0])))

    def surprise(self, size: float) -> float:
        return _SURPRISE

    def reported(self, size: float, trial: Trial) -> float:
        network, voltage = trial.network, trial.residuals.solution.state[: trial.network.nodes]
        node = network.bus_node[self.buses[0]]
        current = (network.node_ends @ trial.end_currents + network.shunt_rows @ voltage)[node]
        return float(abs(voltage[node] * current) * network.base_mva)


class UnexplainedDevice(SetAside):
    """Everything fits without one device's readings, whatever is wrong there."""

    cause, foretells_readings = "unexplained", True

    @property
    def free_sizes(self) -> int:
        return _DEVICE_SIZES

    def surprise(self, size: float) -> float:
        return _SURPRISE


def hypotheses(trial: Trial, clues: Clues) -> Iterator[Hypothesis]:
    binding, residuals, network = trial.binding, trial.residuals, trial.network
    rows, devices, readings = binding.rows, Devices.of(binding), residuals.solution.readings
    blamed: dict[int, int] = {}
    for row in clues.rows.tolist():
        blamed.setdefault(row_at_fault(rows, readings, residuals.error, row), row)
    for row, strained in blamed.items():
        gain, unit = float(residuals.statistic[strained]), rows.unit(row)
        if rows.origin[row] == code.METER:
            parts, sigmas = rows.sources([row]), residuals.error[unit] * np.sqrt(readings.weight[unit])
            first = devices.first(parts)
            about = (str(binding.plan.index[first]), devices.device_name(first), parts, devices.bus[parts])
            yield GrossError(*about, gain, float(sigmas[0] if len(unit) == 1 else np.linalg.norm(sigmas)))

    # A zero injection can be so much tighter than the meters that its own residual shows nothing.
    assumed = (rows.origin == code.ZERO_INJECTION) & ~rows.reactive & (readings.weight > 0)
    for row in np.flatnonzero(assumed & np.isin(binding.row_node, network.bus_node[clues.buses])).tolist():
        gain, bus = (
            float(residuals.statistic[row]) if residuals.rank[row] == 2 else SURE_TO_TRY,
            network.node_bus[binding.row_node[[row]]],
        )
        yield FalseZeroInjection(f"bus/{network.bus_index[bus[0]]}", "", NO_MEASUREMENTS, bus, gain)


def unexplained_devices(trial: Trial, clues: Clues) -> Iterator[Hypothesis]:
    devices = Devices.of(trial.binding)
    for readings in groups(devices.device, clues.measurements[:_MOST_DEVICE_CLUES], in_use(trial)):
        if len(readings) > _DEVICE_SIZES:
            name = devices.device_name(readings[0])
            yield UnexplainedDevice(name, name, readings, devices.bus[readings])
