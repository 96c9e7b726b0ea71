import json

import numpy as np
import pandas as pd
import pytest

from estimators import InvalidInput, analyse_signal
from harness.files.recordings import read_recording
from harness.running.rig import assemble
from tests import grids
from tests.devices.bench import StillGrid, listen, pmus
from tests.harness.scenarios import gridrig, with_pmus

NOISE = {"noise": 0.001, "noise_shape": 0.6, "noise_correlation": 0.4, "noise_circularity": -0.5}


@pytest.fixture(scope="module")
def recorded():
    """A PMU's own output, with some frames lost."""
    frames = listen(pmus([0], StillGrid(0.1), rate_hz=50, vt="ideal", clock="ideal", **NOISE), 200)
    return pd.Series({frame.stamp_ns / 1e9: frame.phasors[0] for frame in frames}).drop([1.0, 1.02, 77.0])


def test_a_pmus_noise_is_as_configured_and_can_be_fitted_from_its_recording(tmp_path, recorded):
    path = tmp_path / "pmu.csv"
    pd.DataFrame({"time_s": recorded.index, "V_re": np.real(recorded), "V_im": np.imag(recorded)}).to_csv(
        path, index=False
    )
    settings = assemble(with_pmus(pmus=[{"buses": "all", "noise_from": path}])).field.catalogue.groups[0].fleet.settings
    assert {key: getattr(settings, key) for key in NOISE} == pytest.approx(NOISE, rel=0.12)
    assert (
        assemble(with_pmus(pmus=[{"buses": "all", "noise_from": path, "noise": 0.5}]))
        .field.catalogue.groups[0]
        .fleet.settings.noise
        == 0.5
    )


@pytest.mark.parametrize(
    ("magnitude", "angle", "degrees"),
    [("Va Mag", "Va Angle", True), ("vmag", "vang_rad", False), ("Magnitude [kV]", "Angle [deg]", True)],
)
def test_polar_columns_and_time_stamps(tmp_path, recorded, magnitude, angle, degrees):
    path, part = tmp_path / "pmu.csv", recorded[:20.0]
    stamps = pd.Timestamp("2024-02-01 10:00") + pd.to_timedelta(part.index, "s").round("ms")
    pd.DataFrame({"Timestamp": stamps, magnitude: abs(part.to_numpy()), angle: np.angle(part, degrees)}).to_csv(
        path, index=False, sep=";", decimal=","
    )
    recording = read_recording(path)
    (series,) = recording.signals.values()
    assert (recording.rate_hz, np.flatnonzero(np.isnan(series)).tolist()) == (pytest.approx(50), [50, 51])
    np.testing.assert_allclose(series[~np.isnan(series)], part)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,v_mag,v_ang\n0,1,0.1\n1,1,0.2\n", "could be in degrees or radians"),
        ("time,v_mag_a,v_ang_a,v_mag_b,v_ang_b\n0,1,10,1,250\n1,1,10,1,250\n", "both the magnitude of v"),
        ("time,v_mag\n0,1\n1,1\n", "no two of the columns time, v_mag are a phasor"),
        ("time,v_re,v_im\n0,1,0\n1,1,0\n2,1,0\n2.5,1,0\n3.5,1,0\n", ":5: time: the rows must come at one steady rate"),
    ],
)
def test_doubtful_recordings_are_refused(tmp_path, text, message):
    (path := tmp_path / "pmu.csv").write_text(text)
    with pytest.raises(InvalidInput, match=message):
        read_recording(path)


def test_half_a_phasor_is_left_out_with_a_warning(tmp_path):
    (path := tmp_path / "pmu.csv").write_text("time,v_re,v_im,i_re\n0,1,0,2\n1,1,0,2\n")
    with pytest.warns(UserWarning, match="i_re lacks its other half"):
        assert list(read_recording(path).signals) == ["v"]


def test_the_command_on_real_recordings(tmp_path):
    if not (paths := sorted((grids.SHARED / "public" / "pmu_csv").glob("*.csv"))):
        pytest.skip("../shared/public is absent")
    for path in paths:
        found, table = json.loads(gridrig("signals", path, "--json").stdout), pd.read_csv(path)
        assert (list(found["signals"]), found["rate_hz"]) == (["c+", "l+"], pytest.approx(120, rel=1e-4))
        assert found["signals"]["l+"]["magnitude"] == pytest.approx(table.filter(like="Vrms").mean(axis=None), rel=0.01)
        assert found["signals"]["l+"]["noise"]["whiteness_p"] < 0.01
    run = gridrig("signals", paths[0], "--plot", tmp_path / "plots.html")
    assert (run.exit_code, "holds a disturbance" in run.stdout, (tmp_path / "plots.html").exists()) == (0, True, True)


def test_the_command_gives_the_librarys_figures(tmp_path, recorded):
    path, part = tmp_path / "pmu.csv", recorded[2.0:30.0]
    pd.DataFrame({"t": part.index, "v_re": np.real(part), "v_im": np.imag(part), "spare_re": 0, "spare_im": 0}).to_csv(
        path, index=False
    )
    run = gridrig("signals", path)
    assert f"Use std_dev {analyse_signal(part).std_dev:.3g}" in run.stdout
    assert "spare was left out" in run.stderr
