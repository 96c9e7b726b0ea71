"""Events that make the control centre's model differ from the grid."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from devices.grid import Ints
from estimators.network.sequence_data import PHASES
from harness.centre.topology import ParameterFault
from harness.events.event import Event
from harness.events.grid import BreakerEvent, GridEvent, TapEvent
from harness.events.stage import Stage
from harness.spec.problems import BadKey, in_key
from harness.spec.section import Bus
from harness.truth.log import Effect

_Power = Annotated[float, Field(ge=-1e6, le=1e6)]


class WrongStatus(BreakerEvent):
    """A breaker is reported open while it is closed, and the reverse. With a `trip` at the same time, that goes
    unseen."""

    kind: Literal["wrong_status"]
    element: str
    """As for `trip`."""

    def arm(self, stage: Stage) -> Effect:
        (element, status_point), inverted = self._breaker(stage), stage.truth.inverted_indicators
        self._schedule(stage, lambda: inverted.append(status_point), lambda: inverted.remove(status_point))
        return Effect(culprits=[element], status_points=[status_point])


class WrongTap(TapEvent):
    """A tap changer stays where it is, and its indicator shows another position. For one that moves unseen, use
    `tap_change` with `stale`."""

    kind: Literal["wrong_tap"]
    steps: Annotated[float, Field(ge=-1000, le=1000)]
    """By how many positions the true one lies above the reported one."""

    @property
    def subject(self) -> str:
        return self.element

    def size_at(self, time_s: float) -> float:
        return self.steps

    def arm(self, stage: Stage) -> Effect:
        if not self.steps:
            raise BadKey("steps", "an error of 0 is none")
        table, element, status_point = self._tap_changer(stage)
        error, errors = (status_point, -self.steps), stage.truth.indicator_errors
        self._schedule(stage, lambda: errors.append(error), lambda: errors.remove(error))
        return Effect(culprits=[f"{table}/{element}"], status_points=[status_point])


class ParameterError(Event):
    """The estimators' copy of a branch has the wrong series impedance."""

    kind: Literal["parameter_error"]
    element: str
    """Such as `line/46` or `trafo/2`."""
    percent: Annotated[float, Field(gt=-100, le=1e4)]
    """By how much its resistance and reactance are too high."""

    @property
    def subject(self) -> str:
        return self.element

    def size_at(self, time_s: float) -> float:
        return self.percent

    def arm(self, stage: Stage) -> Effect:
        with in_key("element"):
            table, element = stage.grid.names.element(self.element, stage.grid.network.impedance_columns)
        stage.parameter_faults.append(
            ParameterFault(table, element, 1 + self.percent / 100, self.start_ns, self.end_ns)
        )
        return Effect(culprits=[f"{table}/{element}"], misleading=self.span)


class AddedLoad(GridEvent):
    bus: Bus
    """The bus, by index or name."""
    p_mw: _Power
    """The active power that the load draws."""
    q_mvar: _Power = 0
    """And its reactive power."""

    @property
    def subject(self) -> str:
        return f"bus/{self.bus}"

    def size_at(self, time_s: float) -> float:
        return float(np.hypot(self.p_mw, self.q_mvar))

    def _rows(self, stage: Stage) -> Ints:
        with in_key("bus"):
            (bus,) = stage.grid.names.buses([self.bus])
        return np.flatnonzero(stage.grid.network.whole_bus == bus)

    def _is_passive(self, stage: Stage, rows: Ints) -> bool:
        node = stage.grid.network.bus_node
        return bool((node[rows] >= 0).all() and not stage.grid.layout.has_injection[np.isin(node, node[rows])].any())

    def _connect(self, stage: Stage, rows: Ints) -> Effect:
        """As a kind of load that has no breaker for an RTU to report, shared evenly between those phases."""
        network, net, added = stage.grid.network, stage.truth.net, []
        shares = np.isin(np.arange(3), np.maximum(stage.grid.layout.phase[rows], 0)) / len(rows)
        load = {"bus": network.whole_bus[rows[0]], "scaling": 1.0, "in_service": True, "type": "wye"}
        for phase, share in zip(PHASES, shares, strict=True):
            load |= {f"p_{phase}_mw": share * self.p_mw, f"q_{phase}_mvar": share * self.q_mvar}

        def connect() -> None:
            table = net.asymmetric_load
            added.append(int(table.index.max()) + 1 if len(table) else 0)
            net.asymmetric_load = pd.concat([table] * bool(len(table)) + [pd.DataFrame(load, added)]).reindex(
                columns=table.columns
            )

        self._schedule(stage, connect, lambda: net.asymmetric_load.drop(added, inplace=True))
        if not self._is_passive(stage, rows):
            return Effect()
        culprits = [f"bus/{bus}" for bus in network.bus_index[network.node_bus[network.bus_node[rows]]]]
        return Effect(culprits=culprits, misleading=self.span)


class FalseZeroInjection(AddedLoad):
    """A load that no model or meter knows of appears at a passive bus."""

    kind: Literal["false_zero_injection"]

    def arm(self, stage: Stage) -> Effect:
        if not self._is_passive(stage, rows := self._rows(stage)):
            bus = stage.grid.network.whole_bus[rows[0]]
            raise BadKey("bus", f"bus {bus} is dead or has a load or generator, so it is no zero injection")
        return self._connect(stage, rows)
