import numpy as np
import pandapower as pp
import pandapower.shortcircuit as sc
import pytest

import harness
from devices.grid import TO_PHASES
from devices.timebase import SECOND
from harness.running.rig import assemble

LINE = {"r0_ohm_per_km": 0.35, "x0_ohm_per_km": 1.2, "c0_nf_per_km": 0, "endtemp_degree": 20}


def mesh(split=None, vector_group="Dyn"):
    """No load, and the source at 1.1 pu, as IEC 60909 assumes. Bus 4 is the far end of a radial line."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, 110, 110, 20, 20])
    pp.create_ext_grid(net, 0, 1.1, s_sc_max_mva=3000, rx_max=0.1, x0x_max=1.5, r0x0_max=0.15)
    spans = [(0, 1, 30), (1, 2, 20), (0, 2, 45), (3, 4, 6)]
    if split:
        middle = pp.create_bus(net, 110)
        spans[1:2] = [(1, middle, 20 * split), (middle, 2, 20 * (1 - split))]
    for near, far, km in spans:
        pp.create_line_from_parameters(net, near, far, km, 0.12, 0.39, 0, 0.6, **LINE)
    zero = {"vk0_percent": 15, "vkr0_percent": 0.3, "mag0_percent": 1e6, "mag0_rx": 0, "si0_hv_partial": 0.9}
    shift = 150 * (vector_group == "Dyn")
    pp.create_transformer_from_parameters(
        net, 2, 3, 40, 110, 20, 0.3, 16, 0, 0, shift, vector_group=vector_group, **zero
    )
    return net


def phases(net, dynamics="quasi_static", **fault):
    """During the fault: the voltages by bus, and by bus the currents that arrive through its branches, in kA."""
    event = {"kind": "short_circuit", "at_s": 0.1, "for_s": None, **fault}
    scenario = {"grid": net, "duration_s": 1, "rtus": [{"buses": "all"}], "estimators": {"e": {}}, "events": [event]}
    rig = assemble(scenario | {"dynamics": dynamics, "frequency": {"walk_hz": 0}})
    rig.env.run(SECOND // 5)
    count, bus = rig.grid.layout.buses, rig.grid.layout.point_bus
    values = TO_PHASES @ rig.truth.sequences(np.arange(len(bus)), np.array([SECOND // 5]))[:, 0]
    arriving = np.array([-values[:, 2 * count :][:, bus[2 * count :] == at].sum(axis=1) for at in range(count)])
    return values[:, :count].T, arriving


@pytest.mark.parametrize("dynamics", ["quasi_static", "swing"])
@pytest.mark.parametrize(
    ("ours", "theirs"), [("three_phase", "3ph"), ("line_to_line", "2ph"), ("line_to_ground", "1ph")]
)
@pytest.mark.slow
def test_fault_currents_agree_with_pandapower(ours, theirs, dynamics):
    for group, ohms in (("Dyn", 0), ("YNyn", 4)):
        sc.calc_sc(net := mesh(vector_group=group), fault=theirs, r_fault_ohm=ohms)
        corrected = mesh(vector_group=group)  # by the standard's K_T, which pandapower applies to a transformer
        corrected.trafo[["vk_percent", "vkr_percent", "vk0_percent", "vkr0_percent"]] *= 0.95 * 1.1 / (1 + 0.6 * 0.16)
        for bus in (2, 4):
            _, arriving = phases(corrected, dynamics, element=f"bus/{bus}", type=ours, r_ohm=ohms)
            assert abs(arriving[bus]).max() == pytest.approx(net.res_bus_sc.ikss_ka[bus], rel=0.001)


@pytest.mark.slow
@pytest.mark.parametrize(("ours", "theirs"), [("three_phase", "3ph"), ("line_to_ground", "1ph")])
def test_fault_currents_behind_three_windings_agree_with_pandapower(ours, theirs):
    def with_three_windings(factor):
        net = mesh()
        net.trafo = net.trafo.iloc[:0]
        windings = {
            f"{part}_{side}_percent": value * factor
            for side in ("hv", "mv", "lv")
            for part, value in (("vk", 16), ("vkr", 0.3), ("vk0", 16), ("vkr0", 0.3))
        }
        ratings = {"vn_hv_kv": 110, "vn_mv_kv": 20, "vn_lv_kv": 10, "sn_hv_mva": 40, "sn_mv_mva": 40, "sn_lv_mva": 40}
        pp.create_transformer3w_from_parameters(
            net, 2, 3, pp.create_bus(net, 10), pfe_kw=0, i0_percent=0, vector_group="YNynd", **ratings, **windings
        )
        return net

    sc.calc_sc(net := with_three_windings(1), fault=theirs)
    for bus in (2, 4):
        _, arriving = phases(with_three_windings(0.95 * 1.1 / (1 + 0.6 * 0.16)), element=f"bus/{bus}", type=ours)
        assert abs(arriving[bus]).max() == pytest.approx(net.res_bus_sc.ikss_ka[bus], rel=0.001)


@pytest.mark.slow
def test_a_double_line_to_ground_fault_follows_the_textbook():
    sc.calc_sc(net := mesh(), fault="1ph")
    thevenin = net.res_bus_sc.loc[1]
    one, zero = thevenin.rk_ohm + 1j * thevenin.xk_ohm, thevenin.rk0_ohm + 1j * thevenin.xk0_ohm
    positive = 1.1 * 110 / np.sqrt(3) / (one + one * zero / (one + zero))
    expected = TO_PHASES @ (positive * np.array([-one / (one + zero), 1, -zero / (one + zero)]))
    voltages, arriving = phases(mesh(), element="bus/1", type="double_line_to_ground")
    np.testing.assert_allclose(arriving[1], expected, atol=0.002 * abs(expected).max())
    assert abs(voltages[1, 1:]).max() < 1e-4


@pytest.mark.parametrize("kind", ["three_phase", "line_to_ground", "line_to_line", "double_line_to_ground"])
@pytest.mark.slow
def test_a_fault_along_a_line_is_one_at_a_bus_put_there(kind):
    along, _ = phases(mesh(), element="line/1", location=0.3, type=kind, r_ohm=2)
    split, _ = phases(mesh(split=0.3), element="bus/5", type=kind, r_ohm=2)
    assert abs(along).min() < 0.7
    np.testing.assert_allclose(along, split[:5], atol=1e-5)


@pytest.mark.parametrize(("permanent", "closed"), [(False, [1, 1, 0, 1, 1]), (True, [1, 1, 0, 1, 0])])
def test_the_breakers_open_and_reclose(permanent, closed):
    fault = {"kind": "short_circuit", "at_s": 0.1, "element": "line/1", "reclose_s": 0.1, "permanent": permanent}
    rig = assemble(
        {"grid": mesh(), "duration_s": 1, "rtus": [{"buses": "all"}], "estimators": {"e": {}}, "events": [fault]}
    )
    rig.env.run(SECOND // 2)
    times, status_point = (
        [round(time_s * SECOND) for time_s in (0.05, 0.15, 0.25, 0.35, 0.45)],
        rig.grid.layout.status_point("line", 1, "in_service"),
    )
    assert [rig.truth.states_at(time)[status_point] for time in times] == closed
    assert [abs(rig.truth.voltages(time)[1]) < 0.6 for time in times] == [False, True, False, permanent, False]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"type": "line_to_line", "phases": "a"}, "needs 2 of the phases"),
        ({"location": 0.2}, "only a line has one"),
        ({"reclose_s": 1}, "nothing opens"),
        ({"permanent": True}, "needs reclose_s"),
    ],
)
def test_a_fault_that_makes_no_sense_is_refused(keys, message):
    with pytest.raises(harness.ScenarioError, match=message):
        phases(mesh(), element="bus/1", for_s=0.1, **keys)
