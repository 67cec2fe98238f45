import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline

from skdoa import Calibrator, MUSICEstimator
from skdoa.datasets import make_doa, operating_point

rng = np.random.default_rng(0)
FAULTS = (rng.uniform(0.5, 2, 16) * np.exp(2j * np.pi * rng.random(16)))[:, None]
BEACON = make_doa(50, doas=[25], clean_share=1, snr_db=10, random_state=1)[0]


def test_gains_are_recovered_even_in_unequal_noise():
    X, _ = make_doa(2000, doas=[25], clean_share=1, snr_db=0, random_state=1)
    noise, _ = make_doa(2000, n_sources=0, clean_share=1, random_state=2)
    ratio = Calibrator(angle=25).fit(X * FAULTS + noise).gains_ / FAULTS[:, 0]
    assert_allclose(ratio / ratio.mean(), 1, atol=0.05)


def test_calibration_restores_the_score(beamspace):
    scenes = operating_point("count").sample(300, 0)
    pipeline = make_pipeline(FrozenEstimator(Calibrator(angle=25).fit(BEACON * FAULTS)), beamspace)
    assert beamspace.score(scenes.X * FAULTS, scenes.y) < 0.05
    assert pipeline.score(scenes.X * FAULTS, scenes.y) >= beamspace.score(scenes.X, scenes.y) - 0.02


def test_pipeline_learns_from_its_single_source_scenes():
    X, y = make_doa(100, n_sources=(1, 2), clean_share=1, snr_db=15, random_state=0)
    pipeline = make_pipeline(Calibrator(), MUSICEstimator()).fit(X * FAULTS, y)
    assert pipeline.score(X * FAULTS, y) >= MUSICEstimator().fit(X).score(X, y) - 0.02


def test_save_and_load(tmp_path):
    calibrator = Calibrator(angle=25).fit(BEACON * FAULTS)
    calibrator.save(tmp_path / "cal.json")
    assert_array_equal(
        Calibrator.load(tmp_path / "cal.json").transform(BEACON), calibrator.transform(BEACON)
    )
    text = (tmp_path / "cal.json").read_text()
    for changed, message in (
        (text[:99], "damaged"),
        (text.replace('version": 1', 'version": 2'), "newer"),
    ):
        (tmp_path / "cal.json").write_text(changed)
        with pytest.raises(ValueError, match=message):
            Calibrator.load(tmp_path / "cal.json")


def test_unusable_references_are_named():
    with pytest.raises(ValueError, match="shares no signal"):
        Calibrator(angle=0).fit(make_doa(50, n_sources=0, clean_share=1, random_state=0)[0])
    with pytest.warns(UserWarning, match="One source does not explain"):
        Calibrator(angle=0).fit(
            make_doa(50, doas=[0, 40], clean_share=1, snr_db=10, random_state=0)[0]
        )
