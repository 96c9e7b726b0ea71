"""A run under the time of a co-simulation, to which it publishes and from which it takes inputs."""

import json
import math
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import simpy

from devices.timebase import SECOND
from estimators import InvalidInput
from estimators.network.model import Label, breaker_column
from harness.centre.control_centre import ControlCentre
from harness.centre.federated import FederateTask
from harness.centre.inputs import Attempt
from harness.centre.output import Output
from harness.centre.task import Task
from harness.grid.building import Grid
from harness.grid.layout import SWITCHABLE, Layout
from harness.spec.federation import Helics
from harness.spec.problems import in_key
from harness.truth.switchgear import Switchgear

_SNAPSHOT = ("snapshot", "real", "imag", "std_dev", "std_dev_across", "status")
_ESTIMATE = ("vm_pu", "va_degree", "alarm")
# A value published at time t is seen at t or a nanosecond later, as other federates' messages happen to come. Taken at
# the next microsecond, it acts at the same time in every run.
_GRAIN_NS = 1000
Take = Callable[[list[float]], None]  # raises `InvalidInput`


class FederationFailed(RuntimeError):
    """The federation cannot be joined, or has ended in an error."""


class Membership(NamedTuple):
    broker: tuple[str, int]
    core: str
    host: str  # where the broker reaches this federate


class Federate(Protocol):
    def start(self, texts: dict[str, str]) -> None: ...

    def publish(self, key: str, values: np.ndarray) -> None: ...

    def request(self, time_ns: int) -> int:
        """The granted time, which is earlier if an input has come."""

    def updates(self) -> Iterator[tuple[str, list[float]]]: ...


def grid_inputs(
    section: Helics, grid: Grid, net: Any, switchgear: Switchgear, env: simpy.Environment
) -> list[tuple[str, Take]]:
    """Each publication that the scenario names, with what its value does. Raises `BadKey`."""

    def set_power(table: str, element: Label, power: list[float]) -> None:
        def write() -> None:
            net[table].loc[element, ["p_mw", "q_mvar"]] = power

        if len(power) != 2 or not all(map(math.isfinite, power)):
            raise InvalidInput("a load is two finite numbers, MW and Mvar, or one complex number")
        if net[table].loc[element, ["p_mw", "q_mvar"]].tolist() != power:
            switchgear.switch(int(env.now), write)

    def set_breaker(breaker: int, state: list[float]) -> None:
        if state not in ([0], [1]):
            raise InvalidInput("a breaker is 0 or 1")
        switchgear.command(breaker, state == [1], "a federate")

    inputs: list[tuple[str, Take]] = []
    with in_key("loads"):
        for name, key in section.loads.items():
            inputs.append((key, partial(set_power, *grid.names.element(name, ["load", "sgen"]))))
    with in_key("breakers"):
        for name, key in section.breakers.items():
            table, element = grid.names.element(name, SWITCHABLE)
            inputs.append((key, partial(set_breaker, grid.layout.status_point(table, element, breaker_column(table)))))
    return inputs


class Federation:
    """A pacer. It asks for the time of each of its own events, so nothing is delayed to a step."""

    def __init__(
        self, name: str, env: simpy.Environment, layout: Layout, centre: ControlCentre, inputs: list[tuple[str, Take]]
    ) -> None:
        self._name, self._env, self._layout, self._tasks = name, env, layout, centre.tasks
        self.inputs: dict[str, list[Take]] = {}
        self.publications: list[str] = []
        for key, take in inputs:
            self.inputs.setdefault(key, []).append(take)
        for task in self._tasks:
            is_federate = isinstance(task, FederateTask)
            self.publications += [
                self._key(task, part) for part in ("layout", *_SNAPSHOT, *_ESTIMATE * (not is_federate))
            ]
            if isinstance(task, FederateTask):
                task.listeners.append(partial(self._publish_snapshot, task))
                self.inputs.setdefault(task.section.federate or "", []).append(partial(self._take_answer, task))
        centre.observers.append(self)
        self.is_finished = False
        self._granted_ns, self._published = 0, dict[str, tuple[int, int]]()  # by estimator: how many, and when the last

    def join(self, federate: Federate) -> None:
        self._federate = federate
        federate.start({self._key(task, "layout"): self._layout_of(task) for task in self._tasks})

    def pace(self, end_ns: int, progress: Callable[[float], None] | None) -> list[str]:
        env = self._env
        self._collect()
        while env.peek() <= end_ns or self._granted_ns < end_ns:
            if self._granted_ns < (due_ns := int(min(env.peek(), end_ns))):
                self._request(due_ns)
                if progress:
                    progress(self._granted_ns / SECOND)
            else:
                env.step()
        env.run(end_ns + 1)
        self.is_finished = True
        return []

    def statistics(self) -> None:
        return None

    def observe(self, task: Task, attempt: Attempt) -> None:
        if isinstance(task, FederateTask):
            return
        self._publish_snapshot(task, attempt)
        output = attempt.output if isinstance(attempt.output, Output) else None
        voltage = output.voltage if output else np.full(self._layout.buses, np.nan)
        self._publish(task, _ESTIMATE, abs(voltage), np.angle(voltage, deg=True), [output.alarm if output else np.nan])

    def _request(self, time_ns: int) -> None:
        self._granted_ns = self._federate.request(time_ns)
        self._collect()

    def _collect(self) -> None:
        if updates := list(self._federate.updates()):
            at_ns = (self._granted_ns // _GRAIN_NS + 1) * _GRAIN_NS
            self._env.process(self._take(at_ns, updates))

    def _take(self, at_ns: int, updates: list[tuple[str, list[float]]]) -> Generator[simpy.Event, Any, None]:
        yield self._env.timeout(at_ns - self._env.now)
        for key, values in updates:
            try:
                for take in self.inputs[key]:
                    take(values)
            except InvalidInput as error:
                raise FederationFailed(f"{key} was published as {str(values)[:80]}, and {error}") from None

    def _take_answer(self, task: FederateTask, answer: list[float]) -> None:
        task.receive(int(self._env.now), answer)

    def _publish_snapshot(self, task: Task, attempt: Attempt) -> None:
        count, last_ns = self._published.get(task.name, (0, -1))
        if last_ns == self._granted_ns:  # of two values at one instant, the others would see only the second
            self._request(last_ns + 1)
        self._published[task.name], readings = (count + 1, self._granted_ns), attempt.measurements
        values = (readings.values.real, readings.values.imag, readings.std_dev, readings.std_dev_across)
        self._publish(task, _SNAPSHOT, [count + 1, attempt.time_ns / SECOND], *values, attempt.epoch.states)

    def _publish(self, task: Task, parts: tuple[str, ...], *vectors: Any) -> None:
        for part, vector in zip(parts, vectors, strict=True):
            self._federate.publish(self._key(task, part), np.asarray(vector))

    def _key(self, task: Task, part: str) -> str:
        return f"{self._name}/{task.name}/{part}"

    def _layout_of(self, task: Task) -> str:
        plan, columns = task.inputs.plan, ("measurement_type", "element_type", "element", "side", "phase")
        measurements = {"name": plan.index.tolist()} | {column: getattr(plan, column).tolist() for column in columns}
        layout = {"buses": self._layout.bus_index.tolist(), "status": self._layout.status_names.tolist()}
        return json.dumps(layout | {"measurements": measurements})
