"""Builds the true grid from its sections."""

import copy
import fnmatch
from typing import Any

from devices.noise import stream
from devices.timebase import nanoseconds
from estimators import InvalidInput, Network
from estimators.network.opendss.feeder import is_feeder
from harness.files.controllers import adopt_controller_objects
from harness.files.elements import ElementFinder
from harness.files.stored_state import compare_with_solved_state, has_solved_state, stored_voltage
from harness.grid.building import Grid
from harness.spec.problems import BadKey, NoSuchElement, Problems, in_key
from harness.spec.section import listed
from harness.spec.setup import Setup
from harness.truth.grid import TrueGrid
from harness.truth.machines import is_compensator
from harness.truth.motion import LoadMotion, Rotation, Walk
from harness.truth.power_flow import PowerFlowFailed, Solver
from harness.truth.solving import bus_voltage
from harness.truth.voltage_control import VoltageControl, apply_moves, hold_controllers


def build_truth(grid: Grid, net: Any, setup: Setup, seed: int, problems: Problems) -> TrueGrid:
    """It takes `net` over. Raises `ScenarioError` if that has no power flow."""
    step_ns, swings = grid.load.step_ns, setup.dynamics == "swing"
    if swings and grid.layout.three_phase:
        problems.add(("dynamics",), "swing needs a balanced grid, and this one has three phases")
        swings = False
    options = setup.power_flow
    if is_feeder(net) and (options.q_limits or options.slack == "distributed" or options.controllers):
        problems.add(("power_flow",), "an OpenDSS circuit has its limits and controls in its script")
    load = LoadMotion(net, seed, grid.load, dispatches_steps=not swings)
    frequency_walk = Walk(stream(seed, "frequency"), 1, setup.frequency.walk_hz, step_ns)
    rotation = Rotation(grid.network.frequency_hz, setup.frequency.offset_hz, frequency_walk, step_ns)
    try:
        machines = _machine_parameters(setup, net, problems)
        truth = TrueGrid(net, grid.layout, load, rotation, machines, swings, _solver(setup))
    except PowerFlowFailed as failure:
        problems.add(("grid",), f"at the start {failure}")
        problems.raise_if_any()
    truth.horizon_ns = nanoseconds(setup.duration_s)
    return truth


def settle_controllers(setup: Setup, net: Any) -> None:
    """Before anything is modelled on the net, so that the control centre starts from the same positions.
    An import is then held against its file's solved state."""
    if is_feeder(net):
        return
    adopt_controller_objects(net)
    try:
        if setup.power_flow.controllers:
            Network.from_pandapower(net)  # it names a fault of the grid better than a power flow does
            apply_moves(net, VoltageControl(net, _solver(setup)).settled())
        else:
            hold_controllers(net)
        if has_solved_state(net):
            _compare_with_file(setup, net)
    except PowerFlowFailed as failure:
        raise InvalidInput(f"at the start {failure}") from None


def _compare_with_file(setup: Setup, net: Any) -> None:
    """Under the scenario's `power_flow`, and at the file's own load."""
    options, voltage = setup.power_flow, stored_voltage(net)  # the import's plain power flow
    if options.q_limits or options.controllers:
        _solver(setup).run(work := copy.deepcopy(net))
        voltage = bus_voltage(work.res_bus.reindex(net.bus.index))
    advice = "solved with reactive limits, which power_flow: {q_limits: true} asks for"
    compare_with_solved_state(net, voltage, "solved with other controls" if options.q_limits else advice)


def _solver(setup: Setup) -> Solver:
    section = setup.power_flow
    return Solver(section.q_limits, None if section.slack is None else section.slack == "distributed")


def _machine_parameters(setup: Setup, net: Any, problems: Problems) -> dict[str, dict[str, Any]]:
    finder = ElementFinder(net)
    parameters: dict[str, dict[str, Any]] = {}
    names = [f"ext_grid/{index}" for index in net.ext_grid.index]
    names += [f"gen/{index}" for index in net.gen.index[~is_compensator(net)]]

    def named(written: str) -> list[str]:
        table, _, which = written.partition("/")
        if table in ("ext_grid", "gen") and "*" not in which:
            if (name := f"{table}/{finder.index(table, which)}") not in names:
                raise NoSuchElement(f"{written[:80]!r} is a static compensator, which has no rotor")
            return [name]
        if not (found := fnmatch.filter(names, written)):
            raise NoSuchElement(f"{written[:80]!r} matches no machine; write gen/0, ext_grid/0 or gen/*")
        return found

    for number, section in enumerate(setup.machines):
        with problems.at("machines", number):
            if "opendss" in net:
                raise BadKey("element", "an OpenDSS circuit has its machines in its script")
            with in_key("element"):
                chosen = [name for written in listed(section.element) for name in named(written)]
            given = section.model_dump(exclude={"element"}, exclude_none=True)
            parameters |= {name: parameters.get(name, {}) | given for name in chosen}
    return parameters
