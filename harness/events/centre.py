"""Events in the control centre."""

from typing import Literal

from estimators.network.model import BRANCH_SIDES
from estimators.network.opendss.feeder import is_feeder
from harness.centre.topology import ConnectionFault
from harness.events.event import Event
from harness.events.stage import Stage
from harness.spec.problems import BadKey, in_key, suggestion
from harness.spec.section import Bus, Span
from harness.truth.log import Effect


class EstimatorStall(Event):
    """An estimator makes no new estimate. Its last one stays on show, and its controllers get nothing."""

    kind: Literal["estimator_stall"]
    estimator: str | None = None
    """Which one stalls; by default all."""

    @property
    def subject(self) -> str:
        return self.estimator or "all estimators"

    def arm(self, stage: Stage) -> Effect:
        known = stage.failures.estimators
        if self.estimator is not None and self.estimator not in known:
            raise BadKey("estimator", f"there is no estimator {self.estimator!r}{suggestion(self.estimator, known)}")
        stage.failures.stall([self.estimator] if self.estimator else known, self.start_ns, self.end_ns)
        return Effect()


class CentreRestart(Event):
    """The control centre goes down. It comes back without any reading, and with each breaker and tap as at the start
    until a device reports it again."""

    kind: Literal["centre_restart"]
    for_s: Span | None = 1
    """How long it is down, unless a standby takes over; null for ever."""

    @property
    def subject(self) -> str:
        return "the control centre"

    def arm(self, stage: Stage) -> Effect:
        stage.failures.restart(self.start_ns, self.end_ns)
        return Effect()


class WrongConnection(Event):
    """A model update hangs one end of a branch on the wrong bus, in the estimators' copy of the grid."""

    kind: Literal["wrong_connection"]
    element: str
    """Such as `line/46` or `trafo/2`."""
    side: Literal["from", "to", "hv", "mv", "lv"]
    """The end that moves."""
    bus: Bus
    """Where the model then has it, by index or name."""

    @property
    def subject(self) -> str:
        return f"{self.element}, {self.side} side at bus {self.bus}"

    def arm(self, stage: Stage) -> Effect:
        net = stage.grid.network.source
        if is_feeder(net):
            raise BadKey("element", "an OpenDSS circuit has its connections in its script")
        with in_key("element"):
            table, element = stage.grid.names.element(self.element, ["line", "trafo", "trafo3w", "impedance"])
        with in_key("bus"):
            (bus,) = stage.grid.names.buses([self.bus])
        if self.side not in (sides := BRANCH_SIDES[table]):
            raise BadKey("side", f"a {table} has the sides {', '.join(sides)}")
        if bus in [net[table].at[element, column] for column in sides.values()]:
            raise BadKey("bus", f"{self.element} already ends at bus {bus}")
        if net.bus.vn_kv[bus] != (kv := net.bus.vn_kv[net[table].at[element, sides[self.side]]]):
            raise BadKey("bus", f"bus {bus} has {net.bus.vn_kv[bus]:g} kV, and that end {kv:g} kV")
        stage.parameter_faults.append(
            ConnectionFault(table, element, sides[self.side], bus, self.start_ns, self.end_ns)
        )
        return Effect(culprits=[f"{table}/{element}"], misleading=self.span)
