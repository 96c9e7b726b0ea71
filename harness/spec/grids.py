"""The sections that shape the true grid: feeders, ties, machines, how load and frequency move, and its schedule."""

from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, WithJsonSchema

from harness.spec.section import Bus, Name, Patterns, Positive, Section, Share, Span


def _grid(value: Any) -> Any:
    if (isinstance(value, str) and value) or type(value).__name__ == "pandapowerNet":
        return value
    raise ValueError("should be a name from pandapower.networks, such as case118, or a file")


GridName = Annotated[Any, PlainValidator(_grid), WithJsonSchema({"type": "string"})]
_Ohms = Annotated[float, Field(ge=0, le=1e6)]


class Feeder(Section):
    """A distribution grid that hangs on the main one through a new transformer, in place of its external grid."""

    grid: GridName
    """As the scenario's own, but not OpenDSS."""
    bus: Bus
    """The main grid's bus that feeds it."""
    load_scale: Annotated[float, Field(ge=0, le=1000)] = 1
    """A factor on its loads."""
    generation_percent: Annotated[float, Field(ge=0, le=1000)] = 0
    """Beside each load, a generator with this share of its active power."""
    unbalance_percent: Annotated[float, Field(ge=0, le=100)] = 0
    """With `three_phase`: each balanced load draws this much more on one phase, and as much less on another."""
    transformer_mva: Positive | None = None
    """By default 1.5 times the load or the generation."""
    vk_percent: Annotated[float, Field(gt=0, le=50)] = 8
    """The transformer's impedance. Its X/R is 15."""
    vector_group: Literal["YNyn", "Dyn"] = "YNyn"
    """How the transformer's windings are connected."""
    shift_degree: Annotated[float, Field(ge=-360, le=360)] | None = None
    """By default 30 for `Dyn`."""
    tap_pos: Annotated[int, Field(ge=-16, le=16)] = 0
    """Each step raises the feeder's voltage by 0.625 %."""


class Tie(Section):
    """A line between two feeders, or two buses of one."""

    between: Annotated[list[str], Field(min_length=2, max_length=2)]
    """Such as `[north/17, south/32]`, with each feeder's own indices or names."""
    name: Name | None = None
    """So that events can call it `line/NAME`."""
    r_ohm: _Ohms = 1
    """The tie's resistance."""
    x_ohm: Annotated[float, Field(gt=0, le=1e6)] = 1
    """The tie's reactance."""
    closed: bool = True
    """Whether the tie is closed at the start."""


class DoubleBusbar(Section):
    """A second busbar at a bus, joined to the first by a coupler. For bus 3 they are `bar-3-b` and `coupler-3`."""

    bus: Bus
    """The bus, by index or name. It becomes the first bar."""
    second_bar: Annotated[list[str], Field(min_length=1)] | None = None
    """What hangs on the second bar, such as `[line/4, load/2]`; by default every second branch."""
    closed: bool = True
    """Whether the coupler is closed at the start."""
    disconnectors: bool = False
    """Each branch, load and generator gets a bus of its own with a disconnector to either bar. For line 4 at bus 3
    they are `bay-3-line-4`, `3-a-line-4` and `3-b-line-4`."""


class Machine(Section):
    """Figures for generators and external grids, in place of the usual ones. Per unit is on the machine's rating."""

    element: Patterns
    """Such as `gen/0`, `ext_grid/0`, `gen/*` or a list. A later entry overrides an earlier one."""
    rating_mva: Positive | None = None
    """By default its `sn_mva`; or else `max_p_mw` / 0.85, and at least 1.2 times its output."""
    inertia_s: Annotated[float, Field(ge=0.1, le=1e6)] | None = None
    """The inertia constant H, by default 5."""
    damping: Annotated[float, Field(ge=0, le=1000)] | None = None
    """D, in power for each unit of speed; by default 2."""
    reactance_pu: Annotated[float, Field(ge=0.01, le=10)] | None = None
    """What its constant voltage lies behind, in swings and short circuits; by default its `xdss_pu`, or 0.3."""
    droop: Annotated[float, Field(ge=0, le=1)] | None = None
    """0 is no governor; by default 0.05 if it produces anything."""
    valve_s: Span | None = None
    """The governor's time constant; by default 0.5."""
    reheat_s: Span | None = None
    """The turbine's; by default 7."""
    high_pressure_share: Share | None = None
    """The share of the power that follows the valve at once; by default 0.3."""
    max_p_mw: Positive | None = None
    """Where the valve is fully open; by default the grid's own, or the rating."""
    grounded: bool | None = None
    """It feeds zero-sequence current through half its reactance, as a step-up transformer would; by default it does."""


class Load(Section):
    """How the load moves. Generators follow the total, so that the slack does not take it all."""

    walk_percent: Annotated[float, Field(ge=0, le=10)] | None = None
    """Each load's random move in one second; by default 0.05, or 0 with a profile. It reverts over five minutes."""
    profile: Annotated[str, Field(min_length=1)] | None = None
    """A table of factors over time, relative to this file."""
    step_s: Span = 1
    """The time between power flows. Voltages are interpolated in between."""


class PowerFlow(Section):
    """How the true grid is solved. With `dynamics: swing` this shapes the start only."""

    q_limits: bool | None = None
    """A generator at its reactive limit stays there, and lets the voltage go. By default off, unless a pandapower
    grid's own options have it on."""
    slack: Literal["single", "distributed"] | None = None
    """With `distributed`, each island's generators share what the slack would take, within their limits. By default
    `single`, unless a pandapower grid's own options distribute it."""
    controllers: bool = False
    """The grid's tap changers and switched shunts hold their voltages."""


class Frequency(Section):
    """How the system frequency moves. Off nominal, all phasors rotate."""

    nominal_hz: Annotated[float, Field(ge=1, le=1000)] | None = None
    """By default the grid's own `f_hz`. Reactances and susceptances stay as they are."""
    offset_hz: Annotated[float, Field(ge=-10, le=10)] = 0
    """A steady deviation."""
    walk_hz: Annotated[float, Field(ge=0, le=1)] = 0.002
    """The random move in one second. It reverts over five minutes."""


class Schedule(Section):
    """How far the loads, generation and voltage set points in the control centre's grid lie from the true ones. Each
    error has a random sign, and from half to one and a half times the size given here. With 0 it holds the truth."""

    power_error_percent: Annotated[float, Field(ge=0, le=60)] = 5
    """Of each load's and generator's power."""
    voltage_error_percent: Annotated[float, Field(ge=0, le=10)] = 2
    """Of the set points together. Each has a tenth as much again of its own."""
