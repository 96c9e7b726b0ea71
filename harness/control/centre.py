"""Connects fleets, concentrator and telemetry, and runs each estimator when it is due."""

import itertools
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import simpy

from devices.concentrator import AlignedFrame, Concentrator, Source
from devices.rtu import RtuFleet, RtuReports
from devices.timebase import MILLISECOND, SECOND, nanoseconds
from harness.control.remote import RemoteTask
from harness.control.task import Attempt, Task
from harness.control.telemetry import Telemetry
from harness.control.topology import Topology
from harness.metering import Group, Metering
from harness.scenario.equipment import ConcentratorSection


class ControlCentre:
    def __init__(
        self,
        env: simpy.Environment,
        metering: Metering,
        topology: Topology,
        section: ConcentratorSection,
        tasks: list[Task],
    ) -> None:
        self._env, self._metering, self._topology, self.tasks = env, metering, topology, tasks
        self._telemetry = Telemetry(metering, topology, section.honour_time_quality)
        self._pmus = metering.pmu_fleets
        sources = [
            Source(
                len(fleet.wiring.names),
                fleet.settings.rate_hz,
                fleet.delay_ns,
                fleet.delay_ns + fleet.links.settings.usual_delay_ns,
            )
            for fleet in self._pmus
        ]
        self.concentrator = Concentrator(env, sources, round(section.wait_ms * MILLISECOND))
        self._by_frame = [task for task in tasks if task.section.every_s is None and task.uses_pmus]
        self._fullest: AlignedFrame | None = None  # the latest at which every PMU was due
        self.listeners: list[Callable[[AlignedFrame], None]] = []
        self.lead_ns = 0  # by which a live run keeps ahead of the wall clock
        self._publish: Callable[[Task, Attempt], None] = lambda task, attempt: None

    @property
    def longest_age_ns(self) -> int:
        """How old a reading in an estimate can be."""
        frames = [source.usual_delay_ns + self.concentrator.wait_ns + SECOND for source in self.concentrator.sources]
        waits = [task.timeout_ns + SECOND for task in self.tasks if isinstance(task, RemoteTask)]
        return max([*frames, *(task.longest_age_ns for task in self.tasks)]) + max(waits, default=0)

    def start(self, publish: Callable[[Task, Attempt], None]) -> None:
        env, self._publish = self._env, publish
        for group in self._metering.rtus:
            assert isinstance(group.fleet, RtuFleet)
            env.process(group.fleet.run(partial(self._on_reports, group)))
        for number, fleet in enumerate(self._pmus):
            env.process(fleet.run(partial(self.concentrator.receive, number)))
        if self._pmus:
            env.process(self.concentrator.run(self._on_frame))
        for task in self.tasks:
            if task not in self._by_frame:
                env.process(self._on_schedule(task))

    def _on_reports(self, group: Group, reports: RtuReports) -> None:
        self._telemetry.expect(group, reports)
        self._telemetry.collect(int(self._env.now))

    def _on_frame(self, frame: AlignedFrame) -> None:
        for listener in self.listeners:
            listener(frame)
        self._telemetry.collect(int(self._env.now))
        self._telemetry.show_frame(frame)
        self._fullest = frame if frame.all_due else self._fullest
        for task in self._by_frame:
            # Phasors alone describe their own instant, even if a later switching is known by now.
            self._estimate(task, int(self._env.now) if task.uses_scans else frame.stamp_ns, frame.stamp_ns)

    def _on_schedule(self, task: Task) -> Generator[simpy.Event, Any, None]:
        if task.section.every_s is not None:
            first = period = nanoseconds(task.section.every_s)
        else:  # once a scan, as soon as its messages are in
            fleets = [group.fleet for group in task.groups if isinstance(group.fleet, RtuFleet)]
            period = min(nanoseconds(fleet.settings.scan_s) for fleet in fleets)
            delays = [fleet.skew_ns + fleet.links.settings.usual_delay_ns for fleet in fleets]
            first = max(
                [delay for delay in delays if delay < min(delays) + period]
            )  # a far slower link cannot hold it up
        for due in itertools.count(first, period):
            yield self._env.timeout(due - self._env.now)
            yield self._env.timeout(0)  # after whatever else happens at this instant
            self._telemetry.collect(due)
            self._telemetry.show_frame(self._fullest)
            self._estimate(task, due, due)

    def _estimate(self, task: Task, topology_ns: int, stamp_ns: int) -> None:
        attempt = task.attempt(self._telemetry, self._topology.at(topology_ns), int(self._env.now))
        if isinstance(task, RemoteTask):
            self._env.process(self._await_answer(task, attempt, stamp_ns))
        else:
            self._publish(task, attempt)

    def _await_answer(self, task: RemoteTask, attempt: Attempt, stamp_ns: int) -> Generator[simpy.Event, Any, None]:
        yield self._env.timeout(task.timeout_ns + self.lead_ns if task.timeout_ns else 0)
        self._publish(task, task.concluded(attempt, stamp_ns))
