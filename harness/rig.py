"""Assembles a scenario's grid, devices, control centre and events, and finds every problem before anything runs."""

import copy
import importlib
from collections import defaultdict
from collections.abc import Callable, Collection, Generator, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import simpy

from devices.links import LinkSettings
from devices.noise import stream
from devices.rtu import RtuFleet
from devices.timebase import SECOND, nanoseconds
from estimators import InvalidInput, Network, place_pmus
from harness import limits
from harness.checks.check import Check
from harness.control.centre import ControlCentre
from harness.control.task import Task
from harness.control.topology import ParameterFault, Topology
from harness.events.event import Effect
from harness.events.switchings import Switchings
from harness.files.elements import ElementFinder, NoSuchElement, suggestion
from harness.files.grids import load_grid
from harness.files.profiles import read_profile
from harness.files.recordings import fitted_noise
from harness.guests import PEERS
from harness.guests.host import Host
from harness.metering import Metering, settings_of
from harness.scenario.changes import Changes
from harness.scenario.equipment import PmuGroup, RtuGroup
from harness.scenario.estimating import EstimatorSection
from harness.scenario.loading import ScenarioLike, load_leniently
from harness.scenario.problems import BadKey, in_key
from harness.truth.grid import TrueGrid
from harness.truth.layout import Layout
from harness.truth.motion import LoadMotion, Walk
from harness.truth.power_flow import PowerFlowFailed
from harness.user_code import load_callable

_DEFAULT_WALK_PERCENT = 0.05


class Rig:
    """Ready to run once. Raises `ScenarioError` with all that is wrong."""

    def __init__(
        self, given: ScenarioLike, seed: int | None = None, changes: Changes | None = None, allow_code: bool = False
    ) -> None:
        scenario, self._problems, self._faulty = load_leniently(given, changes)
        self.changes, self._allow_code, self.runs_named_code = changes or {}, allow_code, False
        if seed is not None and (
            isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63
        ):
            raise InvalidInput(f"the seed must be a whole number from 0, not {seed!r}")
        if scenario is None:
            self._problems.raise_if_any()
        assert scenario is not None
        self.scenario, self.seed = scenario, scenario.seed if seed is None else int(seed)
        self.env = simpy.Environment()
        self.effects: dict[int, Effect] = {}
        self.estimated_taps: dict[str, list[str]] = {}
        self.wants_critical: set[str] = set()
        self.parameter_faults: list[ParameterFault] = []
        self.checks: list[Check] = []
        self._alterations: dict[int, list[Callable[[], None]]] = defaultdict(list)
        self.switchings = Switchings()

        self._refuse_endless_runs()
        own_net = self._build_grid()
        self._build_devices()
        tasks = self._build_tasks()
        self._arm_events()
        for number, check in self._sound("expect", enumerate(scenario.expect)):
            with self._problems.at("expect", number):
                self.checks.append(check.bound(self))
        self._problems.raise_if_any()

        topology = Topology(own_net, self.layout, self.network, self.parameter_faults)
        self.centre = ControlCentre(self.env, self.metering, topology, scenario.concentrator, tasks)
        skew_ms = max((group.skew_ms for group in scenario.rtus), default=0)
        self.truth.horizon_ns = nanoseconds(scenario.duration_s)
        self.truth.memory_ns = self.centre.longest_age_ns + nanoseconds(skew_ms / 1000) + SECOND
        self.truth.on_switching += [
            group.fleet.notice_switching for group in self.metering.rtus if isinstance(group.fleet, RtuFleet)
        ]
        # Scheduled before any device starts, so that at one instant the grid changes first and is read afterwards.
        for time_ns in sorted(self._alterations):
            self.env.process(self._alter(time_ns))

    # What events and checks may ask of the rig.

    def element(self, written: str, tables: Collection[str]) -> tuple[str, int]:
        table, slash, which = (part.strip() for part in written.partition("/"))
        if not slash or table not in tables:
            raise NoSuchElement(
                f"write {next(iter(tables))}/INDEX, "
                f"not {written[:80]!r}{suggestion(table, tables) or '; it can be a ' + ', '.join(tables)}"
            )
        return table, self._finder.index(table, which)

    def buses(self, written: Iterable[int | str]) -> list[int]:
        """A number is an index, and text a name."""
        found, strays = [], []
        for bus in written:
            try:
                found.append(self._finder.index("bus", str(bus), by_name=isinstance(bus, str)))
            except NoSuchElement as error:
                strays.append(str(error))
                if len(strays) == 5:
                    break
        if strays:
            raise NoSuchElement(". ".join(strays))
        return found

    def callable(self, call: Any, options: dict[str, Any]) -> Callable[..., Any]:
        self.runs_named_code |= isinstance(call, str)
        return load_callable(call, options, self.scenario._source.folder, self._allow_code)

    def alter_grid(self, time_ns: int, alteration: Callable[[], None], first: bool = False) -> None:
        self._alterations[time_ns].insert(0 if first else len(self._alterations[time_ns]), alteration)

    def has_faulty(self, *sections: str) -> bool:
        """If so, a name that seems to be missing may be in the faulty entry, and is not worth a second message."""
        return any(key[0] in sections for key in self._faulty)

    # Assembly.

    def _sound(self, section: str, entries: Iterable[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        return [(key, entry) for key, entry in entries if (section, key) not in self._faulty]

    def _refuse_endless_runs(self) -> None:
        scenario = self.scenario
        periods: dict[tuple[str | int, ...], float | None] = {("load", "step_s"): scenario.load.step_s}
        periods |= {("rtus", number, "scan_s"): group.scan_s for number, group in enumerate(scenario.rtus)}
        periods |= {
            ("pmus", number, "rate_hz"): 1 / (group.rate_hz or 30) for number, group in enumerate(scenario.pmus)
        }
        periods |= {("estimators", name, "every_s"): section.every_s for name, section in scenario.estimators.items()}
        for key, period in periods.items():
            if period and (steps := scenario.duration_s / period) > limits.STEPS:
                self._problems.add(
                    key, f"with duration_s that makes {steps:.3g} steps, and the limit is {limits.STEPS:,}"
                )

    def _build_grid(self) -> Any:
        """Returns the control centre's own copy. Nothing else can be checked without the grid."""
        scenario, net, profile = self.scenario, None, None
        folder, step_ns = scenario._source.folder, nanoseconds(scenario.load.step_s)
        with self._problems.at("grid"):
            loaded = (
                load_grid(scenario.grid, folder) if isinstance(scenario.grid, str) else copy.deepcopy(scenario.grid)
            )
            self.network, net = Network.from_pandapower(loaded), loaded
        if net is None:
            self._problems.raise_if_any()
        self.layout, self._finder, own_net = Layout(net, self.network), ElementFinder(net), copy.deepcopy(net)
        if scenario.load.profile:
            with self._problems.at("load", "profile"):
                profile = read_profile(folder / scenario.load.profile, net)
        walk = scenario.load.walk_percent
        load = LoadMotion(
            net, self.seed, _DEFAULT_WALK_PERCENT * (profile is None) if walk is None else walk, profile, step_ns
        )
        section = scenario.frequency
        frequency = Walk(stream(self.seed, "frequency"), 1, section.walk_hz, step_ns)
        try:
            nominal_hz = section.nominal_hz or float(own_net.f_hz)
            self.network = replace(self.network, frequency_hz=nominal_hz)
            self.truth = TrueGrid(net, self.layout, load, frequency, section.offset_hz, nominal_hz, step_ns)
        except PowerFlowFailed as failure:
            self._problems.add(("grid",), f"at the start {failure}; pandapower.diagnostic can tell why")
            self._problems.raise_if_any()
        return own_net

    def _build_devices(self) -> None:
        scenario, self.metering = self.scenario, Metering(self.env, self.truth, self.seed)
        if not scenario.rtus and not scenario.pmus:
            self._problems.add(("rtus",), "there is no device; add rtus or pmus, such as rtus: [{buses: all}]")
            self._faulty.add(("rtus", 0))
        for section in ("rtus", "pmus"):
            for number, group in self._sound(section, enumerate(getattr(scenario, section))):
                built = len(self.metering.groups)
                with self._problems.at(section, number):
                    self._add_group(group)
                if len(self.metering.groups) == built:
                    self._faulty.add((section, number))

    def _add_group(self, group: RtuGroup | PmuGroup) -> None:
        links, index = self.scenario.links, self.layout.bus_index
        if group.link is not None and group.link not in links:
            raise BadKey(
                "link", f"there is no link {group.link!r}{suggestion(group.link, links) or '; define it under links'}"
            )
        with in_key("buses"):
            if isinstance(group.buses, str):
                buses = index if group.buses == "all" else place_pmus(self.network)
            else:
                buses = self.buses(group.buses)
        if len(buses) + sum(len(other.buses) for other in self.metering.groups) > limits.DEVICES:
            raise BadKey("buses", f"that makes more than the limit of {limits.DEVICES:,} devices")
        if isinstance(group, PmuGroup) and group.noise_from:
            with in_key("noise_from"):
                fitted = fitted_noise(self.scenario._source.folder / group.noise_from)
            group = group.model_copy(
                update={key: value for key, value in fitted.items() if key not in group.model_fields_set}
            )
        self.metering.add(
            group,
            index.get_indexer(buses),
            settings_of(links[group.link], LinkSettings) if group.link else LinkSettings(),
        )

    def _build_tasks(self) -> list[Task]:
        tasks = []
        for name, section in self._sound("estimators", self.scenario.estimators.items()):
            with self._problems.at("estimators", name):
                tasks += self._task(name, section)
        return tasks

    def _task(self, name: str, section: EstimatorSection) -> list[Task]:
        groups = {"all": self.metering.groups, "rtus": self.metering.rtus, "pmus": self.metering.pmus}[section.sources]
        if not groups:
            if self.has_faulty("rtus", "pmus"):
                return []
            raise BadKey("use" if section.use else "method", f"it needs {section.sources}, and the scenario has none")
        options = section.library_options()
        if section.is_guest:
            self.estimated_taps[name], host = [], Host(self._guest(section), section.timeout_s)
            return [Task(name, section, {}, None, groups, self.truth.load.expected_change, host)]
        with in_key("taps"):
            if isinstance(section.taps, list):
                named = (f"trafo/{one}" if isinstance(one, int) else one for one in section.taps)
                options["taps"] = ["{}/{}".format(*self.element(one, ["trafo", "trafo3w"])) for one in named]
        with in_key("zones"):
            options |= (
                {"zones": {zone: self.buses(buses) for zone, buses in section.zones.items()}} if section.zones else {}
            )
        with in_key("zero_injection"):
            zero = (
                self.buses(section.zero_injection)
                if isinstance(section.zero_injection, list)
                else section.zero_injection
            )
        task = Task(name, section, options, zero, groups, self.truth.load.expected_change)
        choice, network = task.estimator_for(self.network)._options.tap_choice(self.network), self.network
        tapped = network.ends.index[network.ratios.end[choice.changers]] if choice else []
        self.estimated_taps[name] = [f"{table}/{element}" for table, element, _ in tapped]
        return [task]

    def _guest(self, section: EstimatorSection) -> Callable[..., Any]:
        if section.call is not None:
            return self.callable(section.call, section.options)
        try:
            peer = importlib.import_module(PEERS[section.method]).Peer
        except ModuleNotFoundError as error:
            raise BadKey("method", f'{error.name} is not installed; pip install "gridrig[peers]"') from None
        given = section.model_fields_set - {"method"}
        return self.callable(peer, {key: value for key, value in section.library_options().items() if key in given})

    def _arm_events(self) -> None:
        scenario, names = self.scenario, set()
        for number, event in self._sound("events", enumerate(scenario.events)):
            key = ("events", number)
            if event.at_s >= scenario.duration_s:
                self._problems.add(
                    (*key, "at_s"), f"{event.at_s:g} s is not before the run's end at {scenario.duration_s:g} s"
                )
            if event.name and event.name in names:
                self._problems.add((*key, "name"), f"an earlier event is called {event.name!r} too")
            names.add(event.name)
            with self._problems.at(*key):
                try:
                    self.effects[number] = event.arm(self)
                except BadKey as error:
                    if error.key in ("element", "bus", "call") or not self.has_faulty("rtus", "pmus"):
                        raise
        if not self.has_faulty("events"):
            for number, problem in self.switchings.impossible(
                list(scenario.events), self.layout.read_contacts(self.truth.net)
            ):
                self._problems.add(("events", number, "element"), problem)

    def _alter(self, time_ns: int) -> Generator[simpy.Event, Any, None]:
        yield self.env.timeout(time_ns)
        self.truth.change(time_ns, self._alterations[time_ns])
