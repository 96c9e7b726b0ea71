"""CGMES and UCTE."""

import re
import zipfile

import numpy as np
import pypowsybl
import pytest

import harness
from estimators import InvalidInput
from harness.campaigns.job_inputs import JobInputs
from harness.spec import limits
from tests import exchange_files
from tests.exchange_files import cgmes, zipped
from tests.harness.files.imported import assert_as_in_pypowsybl, read, voltage
from tests.harness.scenarios import small
from tests.independent import by_pypowsybl


@pytest.mark.slow
def test_ucte_at_other_tap_positions_and_with_open_ends(tmp_path):
    net, notes = read(tmp_path / "a.uct", exchange_files.UCTE)
    network = pypowsybl.network.load(tmp_path / "a.uct")
    assert not notes
    assert_as_in_pypowsybl(net, network)
    for update, names in (
        (network.update_ratio_tap_changers, network.get_ratio_tap_changers().index),
        (network.update_phase_tap_changers, network.get_phase_tap_changers().index),
    ):
        update(id=names[0], tap=-7)
        net.trafo.loc[net.trafo.source_id == names[0], "tap_pos"] = -7
    # pandapower's magnetising admittance does not follow the tap in the same way.
    np.testing.assert_allclose(voltage(net)[:5], by_pypowsybl(network, net)[:5], atol=1e-4)
    network.update_lines(id=network.get_lines().index[0], connected2=False)
    network.update_2_windings_transformers(id=names[0], connected1=False)
    (tmp_path / "a.zip").write_bytes(network.save_to_binary_buffer("CGMES").getvalue())
    assert_as_in_pypowsybl(read(tmp_path / "a.zip")[0], pypowsybl.network.load(tmp_path / "a.zip"))


@pytest.mark.filterwarnings("ignore:.*controllers")
@pytest.mark.slow
def test_a_node_breaker_model_keeps_its_switches(tmp_path):
    net, _ = read(tmp_path / "a.zip", zipped(cgmes()))
    network = pypowsybl.network.load(tmp_path / "a.zip")
    switches = network.get_switches()
    assert dict(zip(net.switch.source_id, ~net.switch.closed, strict=True)) == switches.open.to_dict()
    assert_as_in_pypowsybl(net, network)
    event = {"kind": "trip", "at_s": 1, "element": "switch/S1VL2_LD2_BREAKER"}
    result = harness.run(
        small(grid=net, duration_s=3, events=[event], expect=[{"kind": "voltage_error", "below_pu": 0.02}])
    )
    assert result.passed
    assert f"bus {net.load.bus[net.load.name == 'LD2'].item()} is dead" in result.incidents.detail.tolist()


@pytest.mark.slow
def test_cgmes_as_zips_in_a_folder_also_travels_to_a_campaigns_workers(tmp_path):
    (folder := tmp_path / "model").mkdir()
    parts = cgmes("eurostag_tutorial_example1_network")
    for profile, content in parts.items():
        (folder / f"{profile}.ZIP").write_bytes(zipped({"part.xml": content.decode().encode("utf-16")}))
    (folder / "readme.txt").write_text("not a model")
    assert voltage(read(folder)[0]).equals(voltage(read(tmp_path / "a.zip", zipped(parts))[0]))
    (tmp_path / "s.yaml").write_text(
        "{grid: model, duration_s: 2, rtus: [{buses: all, scan_s: 1}], estimators: {e: {}}}"
    )
    assert JobInputs.pack(str(tmp_path / "s.yaml"), {}, [{}], False).run({}, 0).verdict == "passed"


def nested(content, depth):
    return nested(zipped({"inner.zip": content}), depth - 1) if depth else content


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda parts: zipped({"EQ": parts["EQ"]}), "needs the profile SSH"),
        (
            lambda parts: zipped(
                {"SSH": parts["SSH"], "EQ": re.sub(rb"<cim:Terminal.ConnectivityNode [^>]*>", b"", parts["EQ"])}
            ),
            "is a bus-branch model, whose buses are in the profile TP",
        ),
        (lambda parts: zipped(parts | {"later.xml": parts["SSH"] + b"\n"}), "describe the same equipment"),
        (
            lambda parts: zipped(
                parts | {"EQ": parts["EQ"].replace(b':BaseVoltage rdf:ID="', b':BaseVoltage rdf:ID="x')}
            ),
            "boundary set",
        ),
        (lambda parts: zipped(parts | {"TP": parts["TP"][:-40]}), r"grid_TP.xml:\d+: this is not XML"),
        (lambda parts: zipped(parts | {"TP": b"<!DOCTYPE a [<!ENTITY b 'c'>]><a>&b;</a>"}), "has a DOCTYPE"),
        (lambda parts: zipped(parts | {"TP": b"<a>" * 40 + b"</a>" * 40}), "nested more than 32 deep"),
        (lambda parts: nested(zipped(parts), 4), "nested more than 4 deep"),
        (lambda parts: nested(zipped(parts | {"TP": b" " * 2**21}), 1), "more than the limit of 1 MB"),
        (lambda parts: zipped(parts, zipfile.ZIP_BZIP2), "deflate"),
        (lambda parts: zipped(parts)[:-30], "not a readable zip"),
    ],
)
def test_cgmes_refusals(tmp_path, monkeypatch, change, message):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**20)
    with pytest.raises(InvalidInput, match=message):
        read(tmp_path / "a.zip", change(cgmes("eurostag_tutorial_example1_network")))


def test_cgmes_ids_with_blanks_are_not_taken_for_left_out(tmp_path):
    net, notes = read(tmp_path / "a.zip", zipped(cgmes("metrix_tutorial_six_buses_network")))
    assert len(net.switch) == len(pypowsybl.network.create_metrix_tutorial_six_buses_network().get_switches())
    assert "left out" not in notes
