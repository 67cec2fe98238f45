import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal.windows import chebwin

from skdoa import UCA, ULA, URA
from skdoa.beamforming import beam_pattern, delay_and_sum_weights, lcmv_weights, mvdr_weights


def test_delay_and_sum_has_the_dirichlet_pattern():
    angles = np.linspace(-89, 89, 200)
    half_phase = np.pi / 2 * (np.sin(np.radians(angles)) - np.sin(np.radians(20)))
    pattern = beam_pattern(ULA(8), delay_and_sum_weights(ULA(8), 20), angles)
    np.testing.assert_allclose(
        abs(pattern[0]), abs(np.sin(8 * half_phase) / np.sin(half_phase)) / 8
    )


def test_a_chebyshev_taper_sets_the_sidelobes():
    weights = delay_and_sum_weights(ULA(16), 0, taper=chebwin(16, 50))
    sidelobes = abs(beam_pattern(ULA(16), weights, np.linspace(20, 90, 2000)))
    assert 20 * np.log10(sidelobes.max()) == pytest.approx(-50, abs=0.01)


def test_mvdr_reaches_the_closed_form_gain_against_one_jammer():
    array, jam = UCA(6, 0.5), 100.0
    source, jammer = array.steering([10, 50]).T
    covariance = jam * np.outer(jammer, jammer.conj()) + np.eye(6)
    weights = mvdr_weights(array, covariance, 10, loading=0)[:, 0]
    expected = 6 - jam * abs(source.conj() @ jammer) ** 2 / (1 + 6 * jam)
    assert weights.conj() @ source == pytest.approx(1)
    assert 1 / (weights.conj() @ covariance @ weights).real == pytest.approx(expected)


@given(st.integers(0, 2**32 - 1))
@settings(max_examples=15, deadline=None, derandomize=True)
def test_lcmv_meets_complex_constraints_in_a_batch(seed):
    rng, array = np.random.default_rng(seed), URA(3, 3)
    X, gains = rng.normal(size=(4, 9, 30, 2)) @ [1, 1j], rng.normal(size=(3, 2)) @ [1, 1j]
    angles, elevation = rng.uniform(0, 60) + np.array([0, 100, 220]), [10, 40, 25]
    weights = lcmv_weights(array, X @ X.conj().swapaxes(1, 2), angles, elevation, gains=gains)
    pattern = beam_pattern(array, weights, angles, elevation)
    np.testing.assert_allclose(pattern[:, 0], np.tile(gains, (4, 1)), atol=1e-9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda a: delay_and_sum_weights(a, [0, np.nan]), "Drop the NaN"),
        (lambda a: delay_and_sum_weights(a, 0, taper=[1, 1]), "4 finite weights"),
        (lambda a: mvdr_weights(a, np.ones((4, 9)), 0), "estimate_covariance"),
        (lambda a: mvdr_weights(a, np.triu(np.ones((4, 4))), 0), "Hermitian"),
        (lambda a: mvdr_weights(a, np.ones((4, 4)), 0, loading=0), "singular"),
        (lambda a: lcmv_weights(a, None, [30, 150]), "look alike"),
        (lambda a: lcmv_weights(a, None, [0, 30], gains=[1]), "row for each"),
        (lambda a: beam_pattern(a, np.ones((1, 4)), [0]), "n_beams"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(ULA(4))
