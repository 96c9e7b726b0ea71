"""Every kind of measurement is used, or rejected with a reason; bad input is named."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from estimators import Estimator, InvalidInput, Measurements, Network, NotConverged, Unobservable
from tests import grids, metering


def estimate(net, table, method="wls", bad_data=None, **reading):
    return Estimator(Network.from_pandapower(net), method, bad_data).estimate(Measurements.from_table(table, **reading))


def element_meters(net, *tables):
    return [
        metering.rows(name, table, net[f"res_{table}"][column], 0.05)
        for table in tables
        for name, column in (("p", "p_mw"), ("q", "q_mvar"))
    ]


@pytest.fixture(scope="module")
def ring():
    return metering.solve(grids.ring())


def test_meters_on_elements_add_up_to_their_bus():
    net = metering.solve(grids.equivalents())
    meters = element_meters(net, "load", "gen", "sgen", "ward", "xward", "storage", "ext_grid", "shunt")
    found = estimate(net, metering.join(metering.rows("v", "bus", net.res_bus.vm_pu[[0]], 0.004), *meters))
    assert metering.error(found, net) < 1e-6
    assert (found.measurements.status == "used").all()
    np.testing.assert_allclose(found.measurements.estimate, found.measurements.value, atol=1e-5)


def test_a_meter_on_one_of_several_elements_is_rejected_with_the_others_named():
    net = metering.solve(grids.equivalents())
    found = estimate(
        net, metering.join(metering.scada(net, injections=False), *element_meters(net, "gen", "load"))
    ).measurements
    assert found.query("element_type == 'gen'").reason.str.contains("no meter for sgen 0").all()
    assert (found.query("element_type in ('gen', 'load')").status == "rejected").all()


def test_the_parts_of_a_sum_share_its_residual_and_its_fate():
    net = metering.solve(grids.fused_busbars())
    table = metering.scada(net, both_ends=True)
    parts = [metering.position(table, "p", "bus", bus) for bus in (1, 4, 5, 6)]
    table.loc[parts[1], "value"] += 8.0
    found = estimate(net, table, bad_data="largest_residual", include_shunts=True).measurements
    assert found.index[found.status == "bad"].tolist() == parts
    assert found.residual[parts].tolist() == pytest.approx([2.0] * 4, abs=1e-4)
    table.loc[parts[1], "value"] = np.nan
    reasons = estimate(net, table, include_shunts=True).measurements.reason[parts[:2]]
    assert reasons.tolist() == ["another part of its bus's injection is missing", "the value is missing"]


def test_a_generator_current_keeps_its_own_direction(ring):
    power = ring.res_ext_grid.p_mw + 1j * ring.res_ext_grid.q_mvar
    current = np.conj(power / metering.true_voltage(ring)[0]) / (np.sqrt(3) * 110)
    angle = pd.Series(np.angle(current, deg=True))
    table = metering.join(
        metering.phasors(ring, [1, 3]),
        metering.rows("i", "ext_grid", abs(current), 1e-4),
        metering.rows("ia", "ext_grid", angle, 0.1),
    )
    found = estimate(ring, table, "linear")
    assert found.detection.objective < 1e-9
    assert (found.measurements.status == "used").all()


def test_sides_by_name_or_bus_index_in_any_spelling(ring):
    table = metering.scada(ring, both_ends=True, injections=False)
    on_line = table.element_type == "line"
    buses = [ring.line.at[row.element, f"{row.side}_bus"] for row in table[on_line].itertuples()]
    for sides in (buses, [float(bus) for bus in buses], [str(bus) for bus in buses], table.side[on_line].str.upper()):
        assert (
            metering.error(estimate(ring, table.assign(side=pd.Series(list(sides), table.index[on_line]))), ring) < 1e-6
        )


def test_dead_and_open_places_are_rejected():
    net = metering.solve(grids.open_ends())
    extra = [
        metering.rows("v", "bus", pd.Series({4: 0.0}), 0.01),
        metering.rows("p", "line", pd.Series({1: 0.0}), 0.1, "to"),
    ]
    found = estimate(net, metering.join(metering.scada(net), *extra))
    assert found.measurements.reason.tail(2).tolist() == ["its bus is dead", "its branch end is open"]
    assert metering.error(found, net) < 1e-6


def test_a_nan_is_missing_and_the_plan_is_not_prepared_again(ring):
    measurements, estimator = Measurements.from_table(metering.scada(ring)), Estimator(Network.from_pandapower(ring))
    first = estimator.estimate(measurements)
    values = measurements.values.copy()
    values[[0, 5]] = np.nan
    second = estimator.estimate(Measurements.from_table(metering.scada(ring).assign(value=values)), start=first)
    assert second._workings.snapshot.problem is first._workings.snapshot.problem
    assert metering.error(second, ring) < 1e-6
    assert second.measurements.index[second.measurements.status == "rejected"].tolist() == [0, 5]
    assert (first.measurements.status == "used").all()


def test_naming_the_index_of_one_table_renames_no_other(ring):
    measurements, estimator = Measurements.from_table(metering.scada(ring)), Estimator(Network.from_pandapower(ring))

    def tables():
        one, series = estimator.estimate(measurements), estimator.estimate_series(measurements, [measurements.values])
        return [one.buses, one.flows, one.measurements, measurements.to_table(), series.vm_pu.T, series.va_degree.T]

    before = [list(table.index.names) for table in tables()]
    for table in tables():
        table.index.names = [f"mine {level}" for level in range(table.index.nlevels)]
    assert [list(table.index.names) for table in tables()] == before


def test_a_passive_bus_is_a_zero_injection_unless_the_user_says_otherwise(ring):
    table = metering.scada(ring, flows=False).query(
        "element == 0 and measurement_type == 'v' or element in (1, 3) and measurement_type != 'v'"
    )
    for choice in ("auto", [2]):
        found = estimate(ring, table, zero_injection=choice)
        assert metering.error(found, ring) < 1e-6
        assert found.zero_injections.index.tolist() == [2]
    with pytest.raises(Unobservable):
        estimate(ring, table, zero_injection=None)


def test_a_false_zero_injection_is_named():
    truth = grids.ring()
    pp.create_load(truth, 2, 6.0, 2.0)
    table = metering.scada(metering.solve(truth), both_ends=True, injections=False)
    found = estimate(grids.ring(), table, bad_data="largest_residual")
    assert found.zero_injections.loc[2, ["status", "p_mw", "q_mvar"]].tolist() == [
        "bad",
        pytest.approx(6),
        pytest.approx(2),
    ]
    with pytest.warns(UserWarning, match="Bus 2 has no load"):
        assert (found.measurements.status == "used").all()


@pytest.mark.parametrize("bad_data", [None, "largest_residual"])
@pytest.mark.parametrize("included", [True, False])
def test_the_other_reading_of_shunts_is_pointed_out(included, bad_data):
    net = grids.ring()
    pp.create_shunt(net, 1, -8.0)
    table = metering.scada(metering.solve(net))
    if not included:
        table.loc[metering.position(table, "q", "bus", 1), "value"] -= net.res_shunt.q_mvar[0]
    assert estimate(net, table, include_shunts=included).notes == []
    with pytest.warns(UserWarning, match=f"include_shunts={included}"):
        assert estimate(net, table, bad_data=bad_data, include_shunts=not included).consistent == bool(bad_data)


def test_a_bad_meter_beside_a_shunt_is_not_blamed_on_the_convention():
    net = grids.ring()
    pp.create_shunt(net, 1, -8.0)
    table = metering.scada(metering.solve(net))
    table.loc[metering.position(table, "q", "bus", 1), "value"] -= 5
    found = estimate(net, table, include_shunts=True)
    assert (found.consistent, found.notes) == (False, [])


def test_values_may_come_as_a_series_in_any_order(ring):
    measurements = Measurements.from_table(metering.scada(ring))
    shuffled = pd.Series(measurements.values, measurements.plan.index).sample(frac=1, random_state=0)
    assert np.array_equal(measurements.with_values(shuffled).values, measurements.values)
    for wrong, message in (
        (shuffled.iloc[1:], "whose index"),
        ([1.0], "has shape"),
        (["x"] * len(shuffled), "must be numbers"),
    ):
        with pytest.raises(InvalidInput, match=message):
            measurements.with_values(wrong)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("measurement_type", "watts", "the types are v, va"),
        ("element_type", "cable", "the element types are bus"),
        ("element", 99, r"12 \(p at line 99 from\): no such line"),
        ("element", 1.5, "element must be an index"),
        ("side", "hv", "side must be from, to or the index"),
        ("side", 3, "side must be from, to or the index"),
        ("side", None, "side must be from, to or the index"),
        ("measurement_type", "v", "a voltage is measured at a bus"),
        ("value", np.inf, "infinite"),
        ("value", "high", "12: value must be a number"),
        ("value", 1j, "take complex values"),
        ("std_dev", 0.0, "std_dev must be a positive number"),
        ("std_dev", np.nan, "std_dev must be a positive number"),
    ],
)
def test_bad_input_names_the_measurement(ring, column, value, message):
    table = metering.scada(ring).astype({column: object})
    table.loc[12, column] = value
    with pytest.raises(InvalidInput, match=message):
        estimate(ring, table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ols"}, "method must be one of 'wls'"),
        ({"bad_data": "guess"}, "bad_data must be one of"),
        ({"method": "linear", "taps": "all"}, "linear has no option taps"),
        ({"taps": [0]}, "cannot estimate the tap of trafo/0"),
        ({"false_alarm_rate": 5.0}, "between 0 and 1"),
        ({"method": "decoupled", "base_angle_degree": {"north": 30}}, "the zones are 110.0"),
    ],
)
def test_bad_options_are_named(ring, options, message):
    with pytest.raises(InvalidInput, match=message):
        Estimator(Network.from_pandapower(ring), **options)


def test_no_measurements_at_all(ring):
    with pytest.raises(Unobservable, match="no usable measurement") as raised:
        Estimator(Network.from_pandapower(ring)).estimate(Measurements.from_pandapower(ring))
    assert raised.value.buses == [0, 1, 2, 3]


MISREADINGS = {
    "voltages are in kV": ("measurement_type == 'v'", 110),
    "currents are in A": ("measurement_type == 'i'", 1e3),
    "angles are in radians": ("measurement_type in ('va', 'ia')", np.pi / 180),
    "generation as positive": ("element_type == 'bus' and measurement_type in ('p', 'q')", -1),
    "powers are in kW": ("measurement_type in ('p', 'q')", 1e3),
}


@pytest.mark.parametrize("bad_data", [None, "largest_residual"])
@pytest.mark.parametrize(
    "slips", [[slip] for slip in MISREADINGS] + [["voltages are in kV", "generation as positive", "powers are in kW"]]
)
def test_another_unit_or_sign_that_fits_is_named(ring, slips, bad_data):
    table = metering.join(metering.scada(ring), metering.phasors(ring, [1], polar=True))
    table["value"] = metering.noisy(Measurements.from_table(table), 0).values
    for which, factor in map(MISREADINGS.get, slips):
        table.loc[table.eval(which), ["value", "std_dev"]] *= [factor, abs(factor)]
    try:
        said = " ".join(estimate(ring, table, bad_data=bad_data).notes)
    except NotConverged as failure:
        said = str(failure)
    assert "The measurements fit if" in said
    assert [slip for slip in MISREADINGS if slip in said] == slips


def test_a_zero_injection_gives_way_only_to_a_meter_that_has_something_to_say(ring):
    table = metering.scada(ring, flows=False).query(
        "element != 0 and measurement_type != 'v' or element == 0 and measurement_type == 'v'"
    )
    assert estimate(ring, table).zero_injections.empty
    assert estimate(ring, table.assign(value=table.value.where(table.element != 2))).zero_injections.index.tolist() == [
        2
    ]
    unusable = metering.join(metering.phasors(ring, [0]), table.query("element == 2"))
    assert metering.error(estimate(ring, unusable, "linear"), ring) < 1e-6
    unusable.loc[unusable.measurement_type == "p", "value"] = 5
    with pytest.raises(Unobservable):
        estimate(ring, unusable, "linear")


def test_a_masked_value_is_missing(ring):
    measurements = Measurements.from_table(metering.scada(ring))
    assert (
        np.isnan(measurements.with_values(np.ma.masked_greater(measurements.values, 10)).values).tolist()
        == (measurements.values > 10).tolist()
    )
