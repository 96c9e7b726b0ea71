"""The true grid, and the control centre's model of it."""

import copy
import fnmatch
from dataclasses import dataclass, replace
from typing import Any

from devices.noise import stream
from devices.timebase import nanoseconds
from estimators import Network
from harness.composing import Composition
from harness.files.elements import ElementFinder, NoSuchElement
from harness.files.grids import load_grid
from harness.files.profiles import read_profile
from harness.scenario.problems import BadKey, Problems, in_key
from harness.scenario.schema import Scenario
from harness.scenario.section import listed
from harness.truth.grid import TrueGrid
from harness.truth.layout import Layout
from harness.truth.motion import LoadMotion, Rotation, Walk
from harness.truth.power_flow import PowerFlowFailed

_DEFAULT_WALK_PERCENT = 0.05


@dataclass(frozen=True, eq=False)
class BuiltGrid:
    truth: TrueGrid
    network: Network
    composition: Composition


def build_grid(scenario: Scenario, seed: int, problems: Problems) -> BuiltGrid:
    """Raises `ScenarioError` if there is none, as nothing else can be checked without it."""
    folder, step_ns = scenario._source.folder, nanoseconds(scenario.load.step_s)
    composition, network = _composed(scenario, problems)
    net, profile, swings = composition.net, None, scenario.dynamics == "swing"
    if swings and network.phases:
        problems.add(("dynamics",), "swing needs a balanced grid, and this one has three phases")
        swings = False
    if scenario.load.profile:
        with problems.at("load", "profile"):
            profile = read_profile(folder / scenario.load.profile, net)
    walk = (
        _DEFAULT_WALK_PERCENT * (profile is None) if scenario.load.walk_percent is None else scenario.load.walk_percent
    )
    load = LoadMotion(net, seed, walk, profile, step_ns, dispatches_steps=not swings)
    section = scenario.frequency
    nominal_hz = section.nominal_hz or float(net.f_hz)
    rotation = Rotation(
        nominal_hz, section.offset_hz, Walk(stream(seed, "frequency"), 1, section.walk_hz, step_ns), step_ns
    )
    try:
        truth = TrueGrid(net, Layout(net, network), load, rotation, _machine_figures(scenario, net, problems), swings)
    except PowerFlowFailed as failure:
        problems.add(("grid",), f"at the start {failure}; pandapower.diagnostic can tell why")
        problems.raise_if_any()
    return BuiltGrid(truth, replace(network, frequency_hz=nominal_hz), composition)


def _composed(scenario: Scenario, problems: Problems) -> tuple[Composition, Network]:
    folder, composition, network = scenario._source.folder, None, None
    with problems.at("grid"):
        net = load_grid(scenario.grid, folder) if isinstance(scenario.grid, str) else copy.deepcopy(scenario.grid)
        if scenario.feeders:  # its own faults must not be blamed on a feeder
            Network.from_pandapower(net)
        composition = Composition(net, lambda name: load_grid(name, folder))
    if composition is not None:
        for name, feeder in scenario.feeders.items():
            with problems.at("feeders", name):
                composition.add_feeder(name, feeder, scenario.three_phase)
        if len(composition.zones) == len(scenario.feeders):
            for number, tie in enumerate(scenario.ties):
                with problems.at("ties", number):
                    composition.add_tie(tie)
            with problems.at("grid"):
                network = Network.from_pandapower(composition.net, three_phase=scenario.three_phase)
    if composition is None or network is None:
        problems.raise_if_any()
    assert composition is not None and network is not None
    return composition, network


def _machine_figures(scenario: Scenario, net: Any, problems: Problems) -> dict[str, dict[str, Any]]:
    finder = ElementFinder(net)
    figures: dict[str, dict[str, Any]] = {}
    names = [f"{table}/{index}" for table in ("ext_grid", "gen") for index in net[table].index]

    def named(written: str) -> list[str]:
        table, _, which = written.partition("/")
        if table in ("ext_grid", "gen") and "*" not in which:
            return [f"{table}/{finder.index(table, which)}"]
        if not (found := fnmatch.filter(names, written)):
            raise NoSuchElement(f"{written[:80]!r} matches no machine; write gen/0, ext_grid/0 or gen/*")
        return found

    for number, section in enumerate(scenario.machines):
        with problems.at("machines", number):
            if "opendss" in net:
                raise BadKey("element", "an OpenDSS circuit has its machines in its script")
            with in_key("element"):
                chosen = [name for written in listed(section.element) for name in named(written)]
            own = section.model_dump(exclude={"element"}, exclude_none=True)
            figures |= {name: figures.get(name, {}) | own for name in chosen}
    return figures
