import numpy as np
import pytest
from scipy import signal, special, stats

from estimators import InvalidInput, analyse_signal, positive_sequence


def generalised_gaussian(random, count, shape):
    """Unit variance on each part, by the gamma law of its radius."""
    eta = special.gamma(2 / shape) / (2 * special.gamma(1 / shape))
    return np.sqrt(random.gamma(1 / shape, size=count) ** (1 / shape) / eta) * np.exp(2j * np.pi * random.random(count))


def on_a_phasor(noise, sigma=0.002):
    """Off nominal frequency, with a drifting magnitude."""
    time = np.arange(len(noise)) / 60
    return (1 + 0.01 * np.sin(time / 9) + sigma * noise) * np.exp(2j * np.pi * (0.3 * time + 1e-3 * time**2))


@pytest.mark.parametrize("shape", [0.5, 1, 2])
def test_the_shape_is_recovered(shape):
    found = analyse_signal(on_a_phasor(generalised_gaussian(np.random.default_rng(0), 10_000, shape)))
    assert found.noise.shape == pytest.approx(shape, rel=0.1)
    assert (found.noise.gaussian_p > 0.001) == (shape == 1)
    assert (found.std_dev, found.std_dev_across) == pytest.approx((0.002, 0.002), rel=0.04)


def test_a_ring_looks_circular_though_its_noise_is_not():
    white = generalised_gaussian(np.random.default_rng(1), 6000, 1)
    found = analyse_signal(on_a_phasor(3 * white.real + 1j * (0.6 * white.real + 0.8 * white.imag)))
    assert abs(found.raw.circularity) < 0.05
    assert found.noise.circularity == pytest.approx(0.8 + 0.36j, abs=0.02)
    assert found.noise.part_correlation == pytest.approx(0.6, abs=0.03)
    assert found.noise.circularity_p < 1e-9
    assert (found.std_dev, found.std_dev_across) == pytest.approx((0.006, 0.002), rel=0.04)


def test_colour_is_measured_by_lag_and_over_gaps():
    random = np.random.default_rng(2)
    series = on_a_phasor(signal.lfilter([0.8], [1, -0.6], generalised_gaussian(random, 20_000, 1)))
    series[random.choice(len(series), 500)] = series[3000:3100] = np.nan
    found = analyse_signal(series, trend_samples=600).noise
    np.testing.assert_allclose(found.by_lag.covariance / 8e-6, 0.6 ** np.arange(11), atol=0.04)
    assert abs(found.by_lag.pseudo_covariance).max() / 8e-6 < 0.04
    assert found.whiteness_p < 1e-9


@pytest.mark.parametrize(
    ("shape", "tests"), [(1, ["circularity_p", "gaussian_p", "whiteness_p"]), (0.5, ["circularity_p", "whiteness_p"])]
)
@pytest.mark.slow
def test_the_tests_keep_their_false_alarm_rate(shape, tests):
    random = np.random.default_rng(3)
    found = [analyse_signal(on_a_phasor(generalised_gaussian(random, 600, shape))).noise for _ in range(300)]
    low, high = stats.binom(300, 0.05).interval(0.999)
    for test in tests:
        assert low <= sum(getattr(one, test) < 0.05 for one in found) <= high, test


def test_a_sag_is_told_from_noise():
    series = on_a_phasor(generalised_gaussian(np.random.default_rng(4), 600, 1))
    assert not analyse_signal(series).disturbed
    series[300:320] *= 0.8
    found = analyse_signal(series)
    assert found.disturbed
    assert found.quiet_std_dev == pytest.approx(0.002, rel=0.25)


def test_positive_sequence():
    turn = np.exp(-2j * np.pi / 3 * np.arange(3))
    assert positive_sequence(*(2j * turn + 0.3 * turn.conj() + 0.1)) == pytest.approx(2j)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (np.ones(10), "at least 30"),
        (np.ones(50), "no noise"),
        (np.ones((50, 3)), "one series"),
        (["x"], "complex numbers"),
    ],
)
def test_refusals(series, message):
    with pytest.raises(InvalidInput, match=message):
        analyse_signal(series)
