import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, solve_ivp

from devices.grid import Jump
from devices.timebase import MILLISECOND
from devices.waveform.front_end import ANALOGUE_PER_CYCLE
from devices.waveform.magnetics import CapacitorDividers, Cores
from tests.devices.bench import CURRENT, VOLTAGE, SteppingGrid, StillGrid, listen, pmus, waveform_pmus

IDEAL = {"vt": "ideal", "ct": "ideal", "noise": 0, "rate_hz": 50}
RADIANS = 2 * np.pi * np.arange(5 * ANALOGUE_PER_CYCLE) / ANALOGUE_PER_CYCLE


def reports(fleet, seconds=0.6):
    return np.array([frames.phasors for frames in listen(fleet, seconds)])


@pytest.mark.parametrize("performance_class", "PM")
def test_harmonics_and_an_off_nominal_frequency_leave_the_phasor_right(performance_class):
    grid = StillGrid(offset_hz=0.5)
    fleet = waveform_pmus([0], grid, {"harmonics": {3: 5, 5: 5}}, performance_class=performance_class, **IDEAL)
    for frames in listen(fleet, 0.5):
        np.testing.assert_allclose(frames.phasors, grid.phasors(np.arange(2), frames.stamp_ns), rtol=1e-3)
        assert frames.frequency_hz[0] == pytest.approx(50.5, abs=0.005)
        assert abs(frames.unbalance).max() < 0.01


@pytest.mark.parametrize("performance_class", "PM")
def test_the_phasor_model_has_the_waveform_models_step_response_and_delay(performance_class):
    grid = SteppingGrid(Jump(207 * MILLISECOND), np.exp(0.17j), 1.1)
    fast, full = (make([0], grid, performance_class=performance_class, **IDEAL) for make in (pmus, waveform_pmus))
    ours, theirs = reports(fast), reports(full)
    assert fast.delay_ns == full.delay_ns
    assert 0.01 < abs(ours[10, 0] / VOLTAGE - 1) < 0.16  # its window holds the step
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)


@pytest.mark.parametrize("remanence", [0, 0.6])
def test_a_core_follows_its_differential_equation(remanence):
    def primary(angle):
        return 15 * np.sqrt(2) * (np.exp(-angle / 20) - np.cos(angle))

    def excitation(flux):
        return 2 / 0.346 * np.sign(flux) * abs(flux) ** 22

    def rate(angle, flux):
        return (primary(angle) - excitation(flux)) / (20 * np.sqrt(2))

    flux = solve_ivp(rate, RADIANS[[0, -1]], [remanence], "Radau", RADIANS, rtol=1e-7, max_step=0.2).y[0]
    cores, secondary = Cores(1, 20), primary(RADIANS)[None]
    cores.magnetise(remanence)
    assert cores.pass_on(secondary)[0] > 10
    through_burden = cumulative_trapezoid(secondary[0], RADIANS, initial=0) / (20 * np.sqrt(2))
    half_a_step = RADIANS[1] / 2 * primary(RADIANS).max() / (20 * np.sqrt(2))  # the error of backward Euler
    np.testing.assert_allclose(remanence + through_burden, flux, atol=half_a_step)


def test_offset_and_remanence_saturate_a_core_that_a_symmetrical_current_does_not():
    def largest_error(decay_s, remanence):
        grid = SteppingGrid(Jump(200 * MILLISECOND, decay_s), 1, 5)
        found = reports(waveform_pmus([0], grid, {"ct_knee": 20, "ct_remanence": remanence}, **IDEAL))
        return abs(found[12:, 1] / (5 * CURRENT) - 1).max()

    symmetrical, offset, magnetised = largest_error(0, 0), largest_error(0.02, 0), largest_error(0.02, 0.8)
    assert symmetrical < 1e-3 < 0.01 < offset < magnetised


def test_a_capacitor_vt_rings_on_within_its_class():
    """Class T1 allows 10 % of the crest 20 ms after a collapse. One at a voltage zero is the worst."""
    after = []
    for wave in (np.sin(RADIANS), np.cos(RADIANS)):
        dividers = CapacitorDividers(1)
        steady = [dividers.pass_on(wave[None]) for _ in range(3)][-1]
        np.testing.assert_allclose(steady[0], wave, atol=1e-4)
        after.append(abs(dividers.pass_on(0 * wave[None])[0, ANALOGUE_PER_CYCLE:]).max())
    assert after[1] < 0.03 < after[0] < 0.1


@pytest.mark.parametrize(("load", "limit_percent"), [(1, 0.2), (0.2, 0.35), (0.05, 0.75)])
def test_a_current_transformers_error_grows_at_light_load_as_its_class_allows(load, limit_percent):
    grid = SteppingGrid(Jump(0), 1, load * 0.5 / abs(CURRENT))
    currents = reports(pmus(range(300), grid, ct="0.2", noise=0, rate_hz=10), 0.15)[-1, 1::2]
    assert 0.97 * limit_percent < 100 * abs(abs(currents) / (load * 0.5) - 1).max() < 1.001 * limit_percent
