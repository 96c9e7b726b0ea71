"""Events on one phase, and in the order of the phases."""

import re
from typing import Literal

import numpy as np

from devices.fleet import Fault
from devices.grid import TO_PHASES, Ints
from devices.pmu import PhaseSwap as Swap
from devices.pmu import PmuFleet
from devices.timebase import Interval
from estimators.network.opendss.feeder import is_feeder
from estimators.network.sequence_data import PHASES
from harness.events.event import Event
from harness.events.grid import GridEvent
from harness.events.model import AddedLoad
from harness.events.stage import Stage
from harness.field.fleets import FleetGroup
from harness.spec.problems import BadKey, in_key
from harness.spec.section import Patterns, listed
from harness.truth.log import Effect

Phase = Literal["a", "b", "c"]


class OpenPhase(GridEvent):
    """Opens one conductor of a line in an OpenDSS circuit, as a fuse or a single-pole recloser does."""

    kind: Literal["open_phase"]
    element: str
    """Such as `line/632645`."""
    phase: Phase
    """As it is called at the line's from bus."""

    @property
    def subject(self) -> str:
        return f"{self.element}, phase {self.phase}"

    def arm(self, stage: Stage) -> Effect:
        if not is_feeder(net := stage.truth.net):
            raise BadKey("element", "pandapower cannot open a single phase; that needs an OpenDSS grid")
        with in_key("element"):
            _, line = stage.grid.names.element(self.element, ["line"])
        if self.phase not in net.line.phases[line]:
            raise BadKey("phase", f"{self.element} has only {', '.join(net.line.phases[line])}")
        return self._switch(stage, stage.grid.layout.status_point("line", line, f"closed_{self.phase}"), closes=False)


class SinglePhaseLoad(AddedLoad):
    """Connects a load between one phase and ground, in a three-phase grid. A negative one generates."""

    kind: Literal["single_phase_load"]
    phase: Phase
    """Which."""

    @property
    def subject(self) -> str:
        return f"bus/{self.bus}, phase {self.phase}"

    def arm(self, stage: Stage) -> Effect:
        if not stage.grid.layout.three_phase:
            raise BadKey("bus", "the grid is balanced; give the scenario three_phase: true")
        rows = self._rows(stage)
        if not len(rows := rows[stage.grid.layout.phase[rows] == PHASES.index(self.phase)]):
            raise BadKey("phase", f"bus {self.bus} lacks that phase")
        return self._connect(stage, rows)


class PhaseSwap(Event):
    """A device's inputs are wired in the wrong order. With two swapped, a PMU reports the negative sequence for the
    positive, and an RTU no power. With all moved round by one, phasors and powers are 120 degrees off."""

    kind: Literal["phase_swap"]
    transformer: Patterns
    """Such as `pmu/bus/5/vt` or `rtu/line/20/from/ct`. In a three-phase grid name all phases, as in
    `pmu/bus/5/*/vt`."""
    order: Literal["acb", "bac", "cba", "bca", "cab"] = "acb"
    """The phases that reach the inputs a, b and c."""

    @property
    def subject(self) -> str:
        return f"{', '.join(listed(self.transformer))} as {self.order}"

    def arm(self, stage: Stage) -> Effect:
        order, numbers, names = tuple(PHASES.index(phase) for phase in self.order), [], []
        for group, channels in stage.catalogue.transformers(listed(self.transformer)):
            of_devices = np.flatnonzero(np.isin(group.wiring.device, group.wiring.device[channels]))
            partly = group.wiring.device[np.setdiff1d(of_devices, channels)]
            names += [group.wiring.names[device] for device in np.setdiff1d(group.wiring.device[channels], partly)]
            transformers = [group.transformers[channel] for channel in channels]
            if stage.grid.layout.three_phase:
                names += [re.sub(r"/[abc](/.t)$", r"/*\1", name) for name in transformers]
                numbers.append(group.first + group.fleet.fed_by(self._exchange(group, channels, order)))
            elif isinstance(group.fleet, PmuFleet):
                group.fleet.swaps.append(Swap(channels, self.start_ns, self.end_ns, order))
                names, numbers = names + transformers, [*numbers, group.first + channels]
            else:
                names, numbers = (
                    names + transformers,
                    [*numbers, group.first + self._turn_powers(group, channels, order)],
                )
        return Effect(corrupts=np.concatenate(numbers), culprits=names)

    def _turn_powers(self, group: FleetGroup, channels: Ints, order: tuple[int, ...]) -> Ints:
        """A balanced RTU adds up three products of a voltage and a current, and its |V| is that of any phase. So the
        fault is a factor on the currents. Returns the measurements that change."""
        is_current, count = group.wiring.is_current, len(group.wiring.point)
        turns = np.where(np.isin(np.arange(count), channels)[:, None], TO_PHASES[order, 1] / TO_PHASES[:, 1], 1)
        its_voltage = np.maximum.accumulate(np.arange(count) * ~is_current)
        factor = (turns * turns[its_voltage].conj()).mean(axis=1)

        def distort(phasors: np.ndarray, members: Ints, times_ns: Ints) -> None:
            phasors[members] *= factor[members]

        if not len(changed := np.flatnonzero(is_current & ~np.isclose(factor, 1))):
            raise BadKey("transformer", "an RTU's readings change only if its voltages and currents differ in order")
        group.fleet.channel_faults.append(Fault(Interval(changed, self.start_ns, self.end_ns), distort))
        return group.fleet.fed_by(changed)

    def _exchange(self, group: FleetGroup, channels: Ints, order: tuple[int, ...]) -> Ints:
        """Each phase is a channel of its own here. Returns those that change."""
        named, phase = {group.transformers[channel]: channel for channel in channels.tolist()}, group.wiring.phase
        source = np.arange(len(phase))
        for name, channel in named.items():
            place, _, kind = name.rsplit("/", 2)
            if (other := f"{place}/{PHASES[order[phase[channel]]]}/{kind}") not in named:
                raise BadKey("transformer", f"{name} would get {other}, which is not named or does not exist")
            source[channel] = named[other]

        def distort(phasors: np.ndarray, members: Ints, times_ns: Ints) -> None:
            phasors[members] = phasors[source[members]]

        moved = channels[source[channels] != channels]
        group.fleet.channel_faults.append(Fault(Interval(moved, self.start_ns, self.end_ns), distort))
        return moved
