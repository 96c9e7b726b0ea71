"""Relays on the true grid: their times against the standards' formulas, and their reach against the line."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import harness
from tests import grids, metering
from tests.harness.scenarios import bundled, small

slow = pytest.mark.slow
EXACT, STEP_S = {"vt": "ideal", "ct": "ideal"}, 0.01
RTUS = [{"buses": "all", "scan_s": 1, "full_scale": 30}]
TYPES = ("three_phase", "line_to_ground", "line_to_line", "double_line_to_ground")
FORMULAS = {
    "iec_standard_inverse": lambda m: 0.14 / (m**0.02 - 1),
    "iec_very_inverse": lambda m: 13.5 / (m - 1),
    "iec_extremely_inverse": lambda m: 80 / (m * m - 1),
    "iec_long_time_inverse": lambda m: 120 / (m - 1),
    "ieee_moderately_inverse": lambda m: 0.0515 / (m**0.02 - 1) + 0.114,
    "ieee_very_inverse": lambda m: 19.61 / (m * m - 1) + 0.491,
    "ieee_extremely_inverse": lambda m: 28.2 / (m * m - 1) + 0.1217,
}


def chain(lines=3, load_mw=10.0):
    """Equal lines in a row, fed from one end, where a last line leads to a load of its own."""
    net = pp.create_empty_network()
    pp.create_buses(net, lines + 1, 110)
    pp.create_ext_grid(net, 0, s_sc_max_mva=3000, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    for bus in range(lines):
        grids.line(net, bus, bus + 1, 20, r0_ohm_per_km=0.3, x0_ohm_per_km=1.3, c0_nf_per_km=5)
    pp.create_load(net, lines, load_mw, load_mw / 4)
    grids.line(net, 0, beside := pp.create_bus(net, 110), r0_ohm_per_km=0.3, x0_ohm_per_km=1.3, c0_nf_per_km=5)
    pp.create_load(net, beside, 1)
    return net


def ring():
    net = grids.ring()
    net.ext_grid[["s_sc_max_mva", "rx_max"]] = 3000.0, 0.1
    return net


def run(net, relays, events, duration_s=3, **more):
    result = harness.run(small(grid=net, relays=relays, events=events, duration_s=duration_s, rtus=RTUS) | more)
    assert not result.summary["problems"]
    return result


def fault(element, at_s=0.1, **keys):
    return {"kind": "short_circuit", "at_s": at_s, "for_s": None, "element": element} | keys


def history(result):
    return [(pytest.approx(row.time_s, abs=1e-6), row.action, row.element) for row in result.operations.itertuples()]


def current_ka(scale):
    net = chain(1)
    net.load.scaling = scale
    return metering.solve(net).res_line.i_from_ka[0]


@slow
@pytest.mark.parametrize("curve", ["definite_time", *FORMULAS])
@pytest.mark.parametrize("scale", [3, 12])
def test_an_overcurrent_relay_follows_its_curve(curve, scale):
    timing = (
        {"delay_s": 0.777}
        if curve == "definite_time"
        else {"curve": curve, "time_dial": 0.02 if "long" in curve else 0.1}
    )
    relay = {"kind": "overcurrent", "element": "line/0", "side": "from", "pickup_ka": 0.07, **timing, **EXACT}
    result = run(chain(1), [relay], [{"kind": "load_step", "at_s": 0.1037, "scale": scale}])
    expected = timing.get("delay_s") or timing["time_dial"] * FORMULAS[curve](current_ka(scale) / 0.07)
    assert 0 <= result.operations.time_s.item() - 0.1037 - expected < STEP_S


@pytest.mark.slow
def test_the_timer_integrates_a_changing_current_and_starts_afresh_after_a_dip():
    relay = {"kind": "overcurrent", "element": "line/0", "side": "from", "pickup_ka": 0.07, **EXACT}
    steps = [(0.1, 0.3, 3), (0.5, None, 3), (1.0, None, 2)]
    events = [{"kind": "load_step", "at_s": at_s, "for_s": for_s, "scale": scale} for at_s, for_s, scale in steps]
    result = run(chain(1), [relay | {"curve": "iec_very_inverse", "time_dial": 0.1}], events, 2)
    slower, faster = (1.35 / (current_ka(scale) / 0.07 - 1) for scale in (3, 6))
    assert result.operations.time_s.item() == pytest.approx(1 + (1 - 0.5 / slower) * faster, abs=1e-4)


@slow
@pytest.mark.parametrize("three_phase", [False, True])
@pytest.mark.parametrize("kind", TYPES)
def test_each_zone_reaches_as_set(kind, three_phase):
    """Just inside and just outside 80, 120 and 220 % of the first line."""
    relay = {"kind": "distance", "element": "line/0", "side": "from", "delay_s": [0, 0.03, 0.06], **EXACT}
    zones = {0.0: 1, 0.79: 1, 0.81: 2, 1.19: 2, 1.21: 3, 2.19: 3, 2.21: None}
    for distance, zone in zones.items() if not three_phase else [(0.79, 1), (0.81, 2)]:
        event = fault(f"line/{int(distance)}", location=round(distance % 1, 2), type=kind)
        rows = run(chain(load_mw=0.2), [relay], [event], 0.3, three_phase=three_phase).operations
        assert [detail[:9] for detail in rows.detail] == [f"in zone {zone}"] * bool(zone), distance
        assert rows.time_s.tolist() == pytest.approx([0.1 + 0.03 * (zone - 1)] if zone else [])


@slow
@pytest.mark.parametrize("kind", TYPES)
def test_in_a_loaded_mesh_it_reaches_as_far_and_never_looks_behind(kind):
    relay = {"kind": "distance", "element": "line/1", "side": "from", "delay_s": [0, 0.03, 0.06], **EXACT}
    places = [
        ("line/1", {"location": 0.78}),
        ("line/1", {"location": 0.82}),
        ("bus/1", {}),
        ("line/0", {"location": 0.9}),
    ]
    found = [
        run(grids.ring(), [relay], [fault(element, type=kind, **keys)], 0.3).operations for element, keys in places
    ]
    assert [[detail[:9] for detail in rows.detail] for rows in found] == [["in zone 1"], ["in zone 2"], [], []]


@slow
def test_the_transformers_errors_move_the_pickup_within_their_class():
    def trips(share, ct):
        relay = {"kind": "overcurrent", "element": "line/0", "side": "from", "pickup_ka": share * current_ka(1)}
        return len(run(chain(1), [relay | {"delay_s": 0, "ct": ct}], [], 1.2).operations)

    assert [trips(share, "ideal") for share in (0.9999, 1.0001)] == [1, 0]
    assert [trips(share, "5P") for share in (0.989, 1.011)] == [1, 0]
    assert trips(0.9999, "5P") == trips(1.0001, "5P")


@slow
def test_an_earth_fault_relay_ignores_faults_between_phases():
    relay = {"kind": "overcurrent", "element": "line/0", "pickup_ka": 0.2, "delay_s": 0, "residual": True}
    assert [len(run(chain(), [relay], [fault("line/1", type=kind)], 0.3).operations) for kind in TYPES] == [0, 1, 0, 1]


INSTANT = {"kind": "overcurrent", "element": "line/1", "pickup_percent": 150, "delay_s": 0.05}


@slow
def test_a_recloser_rides_through_a_passing_fault_and_locks_out_on_a_lasting_one():
    relays = [INSTANT, {"kind": "recloser", "element": "line/*", "dead_s": [0.3, 1], "reclaim_s": 1}]
    passing = [fault("line/1", at_s, for_s=0.2, trip=[]) for at_s in (0.1, 2.1)]
    times, actions = [0.15, 0.49, 2.15, 2.49], ["tripped", "closed"] * 2
    assert history(run(ring(), relays, passing)) == [(*one, "line/1") for one in zip(times, actions, strict=True)]
    times, actions = [0.15, 0.49, 0.54, 1.58, 1.63, 1.67], [*actions, "tripped", "locked out"]
    lasting = run(ring(), relays, [fault("line/1")])
    assert history(lasting) == [(*one, "line/1") for one in zip(times, actions, strict=True)]
    # The RTUs have reported it, and the fault that is cut off excuses nothing.
    last = lasting.estimates.iloc[-1]
    assert (last.error_pu < 0.005, last.consistent, last.excused) == (True, True, False)
    assert lasting.flows.query("element == 'line/1'").p_mw.iloc[-1] == 0


@slow
def test_a_failed_breaker_trips_its_neighbours_and_a_healthy_one_does_not():
    relays = [INSTANT, {"kind": "breaker_failure", "element": "line/1"}]
    assert history(run(ring(), relays, [fault("line/1")], 1)) == [(0.15, "tripped", "line/1")]
    result = run(ring(), relays, [fault("line/1"), {"kind": "stuck_breaker", "at_s": 0, "element": "line/1"}], 1)
    assert history(result) == [(0.15, "tripped", "line/1"), (0.3, "tripped", "line/0"), (0.3, "tripped", "line/2")]
    assert result.incidents.query("kind in ('stuck_breaker', 'supply_lost')").detail.tolist() == [
        "line/1 did not open",
        "bus 1, 2 is dead",
    ]


@slow
def test_a_relay_goes_on_tripping_while_it_is_picked_up():
    stuck = {"kind": "stuck_breaker", "at_s": 0, "for_s": 0.5, "element": "line/1"}
    result = run(ring(), [INSTANT], [fault("line/1"), stuck], 1)
    assert history(result) == [(0.15, "tripped", "line/1"), (0.5, "tripped", "line/1")]
    relays = [INSTANT | {"step_ms": 1000}, {"kind": "recloser", "element": "line/1"}]  # it never sees the dead time
    assert run(ring(), relays, [fault("line/1")]).operations.action.tolist() == [
        "tripped",
        "closed",
        "tripped",
        "locked out",
    ]


@slow
def test_on_a_node_breaker_grid_a_failed_breaker_clears_the_whole_busbar():
    def tripped(coupled):
        net = ring()
        net.line.loc[1, "from_bus"] = bar = pp.create_bus(net, 110)
        pp.create_switch(net, 1, bar, "b", closed=coupled)
        events = [fault("line/1"), {"kind": "stuck_breaker", "at_s": 0, "element": "line/1"}]
        return run(
            net, [INSTANT, {"kind": "breaker_failure", "element": "line/1"}], events, 1.5
        ).operations.element.tolist()

    assert (tripped(True), tripped(False)) == (["line/1", "line/0", "line/2"], ["line/1", "line/2"])


@slow
def test_a_tap_controller_goes_back_to_work_once_relays_have_cut_a_fault_off():
    net = ring()
    pp.create_load(net, bus := pp.create_bus(net, 20), 4, 1)
    trafo = pp.create_transformer(net, 3, bus, "25 MVA 110/20 kV")
    pp.control.DiscreteTapControl(net, trafo, 0.99, 1.02)
    events = [fault("line/1"), {"kind": "load_step", "at_s": 1, "element": "load/2", "scale": 7}]
    result = run(net, [INSTANT], events, 5, power_flow={"controllers": True})
    held = result.voltages.query("bus == @bus").true_vm_pu
    assert held.min() < 0.99 < held.iloc[-1]


@slow
def test_under_voltage_shedding_acts_once_and_not_on_a_dead_bus():
    relay = {"kind": "under_voltage", "element": "load/0", "below_pu": 0.93, "delay_s": 0.5, "shed_percent": 5}
    result = run(chain(), [relay], [{"kind": "load_step", "at_s": 0.2, "scale": 8}])
    assert history(result) == [(0.7, "shed 5 % of", "load/0")]
    assert result.flows.query("element == 'line/2' and side == 'to'").true_p_mw.iloc[-1] == pytest.approx(-76)
    assert run(chain(), [relay], [{"kind": "trip", "at_s": 0.2, "element": "line/1"}]).operations.empty


@slow
def test_under_frequency_shedding_comes_its_delay_after_the_crossing():
    relay = {"kind": "under_frequency", "element": "load/7", "below_hz": 59.3, "delay_s": 0.2}
    changes = {"relays": [relay], "pmus": [{"buses": [14], "rate_hz": 60}], "record": {"phasors": "pmu/bus/14/v"}}
    result = harness.run(bundled("load-shedding", changes | {"duration_s": 3, "expect": []}))
    crossed_s = result.phasors.query("true_frequency_hz < 59.3 and time_s > 1.1").time_s.iloc[0]
    assert result.operations.time_s.item() == pytest.approx(crossed_s + 0.2, abs=1 / 60 + STEP_S)


@slow
def test_a_relay_that_never_operates_changes_nothing():
    scenario = small(grid=pn.case9(), load={}, duration_s=4)
    relays = [{"kind": "distance", "element": "line/*"}]
    assert np.array_equal(
        harness.run(scenario).estimates.error_pu, harness.run(scenario | {"relays": relays}).estimates.error_pu
    )


@slow
def test_they_work_on_an_opendss_feeder():
    scenario = bundled("unbalanced-feeder", {"duration_s": 1, "expect": []})
    net = harness.run(scenario | {"events": []}).branches
    line = net[net.element.str.startswith("line/")].iloc[1]
    relays = [{"kind": "overcurrent", "element": line.element, "pickup_ka": 0.3, "delay_s": 0.1}]
    phase = harness.run(scenario | {"events": []}).flows.query("element == @line.element").phase.iloc[0]
    events = [fault(f"bus/{line.to_bus}", type="line_to_ground", phases=phase)]
    assert history(harness.run(scenario | {"relays": relays, "events": events})) == [(0.2, "tripped", line.element)]
    with pytest.raises(harness.ScenarioError, match="no sequence impedance"):
        harness.run(scenario | {"events": [], "relays": [{"kind": "distance", "element": "line/*"}]})


@slow
def test_lines_without_a_rating_are_named():
    with pytest.warns(UserWarning, match="line/1, line/2, line/3, line/4 has no rating"):
        result = run(pn.case5(), [INSTANT | {"element": "line/*"}], [], 0.3)
    assert "no overcurrent relay" in result.summary["notes"][-1]


@pytest.mark.parametrize(
    ("relays", "message"),
    [
        ([INSTANT], r"relays\[0\].pickup_percent: the grid has no rating for line/1; give pickup_ka"),
        ([INSTANT | {"pickup_ka": 1}], "either pickup_percent or pickup_ka"),
        ([INSTANT | {"curve": "iec_very_inverse"}], "takes time_dial, not delay_s"),
        ([INSTANT | {"side": "hv"}], "a line has the sides from, to"),
        ([INSTANT | {"element": "lines/*"}], "matches no line"),
        ([{"kind": "distance", "element": "trafo/0"}], "no trafo can be named here"),
        ([{"kind": "distance", "element": "line/0", "reach_percent": [80]}], "has 1 zones, and delay_s 3"),
        ([{"kind": "recloser", "element": "line/0"}], "no overcurrent or distance relay trips it"),
        ([{"kind": "under_frequency", "element": "load/*", "below_hz": 61, "delay_s": 0}], "below the grid's 60 Hz"),
        (
            [
                {"kind": "breaker_failure", "element": "line/0", "delay_s": 0.03},
                {"kind": "distance", "element": "line/0"},
            ],
            "takes 40 ms",
        ),
    ],
)
def test_a_setting_that_cannot_work_is_refused(relays, message):
    with pytest.raises(harness.ScenarioError, match=message):
        harness.run(small(relays=relays))


@slow
def test_a_three_phase_grid_goes_on_once_only_its_source_is_live():
    net = chain(1)
    net.line.loc[1, "in_service"] = False
    pp.create_load(net, 0, 3, 1)
    result = run(net, [INSTANT | {"element": "line/0"}], [fault("bus/1")], three_phase=True)
    assert history(result) == [(0.15, "tripped", "line/0")]
    assert result.estimates.error_pu.iloc[-1] < 0.01


@slow
@pytest.mark.parametrize("kind", ["line_to_ground", "double_line_to_ground"])
@pytest.mark.parametrize("keys", [{"side": "from"}, {"pickup_ka": 0.3}], ids=str)
def test_the_load_beyond_an_earth_fault_trips_no_relay(kind, keys):
    relays, event = [{"kind": "distance", "element": "line/*"} | keys], fault("line/0", type=kind, location=0.9)
    for net in (chain(load_mw=25), pn.create_cigre_network_mv()):
        assert run(net, relays, [event], 0.6).operations.element.tolist() == ["line/0"]


@slow
def test_a_recloser_leaves_open_what_was_opened_in_its_dead_time():
    relays = [INSTANT, {"kind": "recloser", "element": "line/1", "dead_s": [1.5]}]
    passing, opening = fault("line/1", for_s=0.2, trip=[]), {"kind": "breaker", "element": "line/1", "closed": False}
    by_event = run(ring(), relays, [passing, {"kind": "trip", "at_s": 1, "element": "line/1"}])
    by_command = run(ring(), relays, [passing], controllers={"c": {"call": lambda one: [opening] * (one.time_s > 1)}})
    for result in (by_event, by_command):
        assert history(result) == [(0.15, "tripped", "line/1"), (1.69, "locked out", "line/1")]


@slow
def test_a_stuck_switch_holds_its_line_and_a_stuck_line_its_switch():
    pp.create_switch(net := ring(), 1, 1, "l")
    stuck = {"kind": "stuck_breaker", "at_s": 0}
    result = run(net, [INSTANT], [stuck | {"element": "switch/0"}, fault("line/1")], 0.5)
    assert "line/1 did not open" in result.incidents.detail.tolist()
    opening = {"c": {"call": lambda estimate: {"kind": "breaker", "element": "switch/0", "closed": False}}}
    result = run(net, [], [stuck | {"element": "line/1"}], 0.5, controllers=opening)
    assert result.incidents.detail.tolist() == ["switch/0 did not open"]


@slow
def test_an_unbalanced_fault_is_held_against_the_limits_in_its_worst_phase():
    event = fault("line/1", type="line_to_ground", r_ohm=65, for_s=0.5, trip=[])
    balanced, by_phase = (
        run(chain(), [], [event], 1, three_phase=three_phase).violations.groupby("kind").worst.agg(["min", "max"])
        for three_phase in (False, True)
    )
    assert balanced["max"].overload == pytest.approx(by_phase["max"].overload, rel=0.01)
    assert balanced["min"].get("undervoltage") == pytest.approx(by_phase["min"].get("undervoltage"), rel=0.01)


@slow
def test_a_fault_that_nothing_clears_is_a_loss_of_supply():
    verdicts = [
        run(chain(), [], [fault("line/1", for_s=for_s, trip=[])], expect=[{"kind": "intact"}]).checks[0]
        for for_s in (1, None)
    ]
    assert [one.passed for one in verdicts] == [True, False]
    assert "bus/2 lies at 0.000 pu until 3.000 s" in verdicts[1].message


@slow
def test_a_grid_without_a_source_is_said_to_be_dead():
    result = harness.run(
        small(grid=ring(), duration_s=2, events=[{"kind": "trip", "at_s": 1, "element": "ext_grid/0"}])
    )
    assert "the whole grid is dead" in result.summary["problems"][0]
