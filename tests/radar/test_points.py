import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

import skdoa
from skdoa._sphere import angle_between, unit_vectors
from skdoa.radar import PointCloudEstimator, RadarConfig, calibrate, match_targets, simulate_frames

SCENE = np.array([[1.5, 0, 25, 5], [2.6, 13, -40, -10], [3.9, -8, 10, 12], [5.2, 2, 55, 0]])
CLOSE = (0.012, 0.03, 1.5, 2.5)


def detect(config, X, **params):
    return PointCloudEstimator(config, **{"false_alarm_rate": 1e-8} | params).fit().detect(X)


def assert_found(targets, cloud, tolerance=CLOSE):
    matched = (match_targets(targets, cloud.points, tolerance) >= 0).all()
    assert matched and len(cloud) == len(targets), cloud.points.round(2)


def board_errors(rng, size):
    tx, rx = (np.exp(size * rng.normal(size=2 * n).view(complex)) for n in (3, 4))
    return np.outer(tx, rx).ravel()


@pytest.mark.parametrize("board", ["awr1843", "iwr6843ods", "iwr6843aop"])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (0, 2, 1)])
def test_still_and_aliased_targets_on_every_board(cfg, mix, board, order):
    config = RadarConfig.from_cfg(cfg(), board)
    config = config.replace(transmitters=np.array(config.transmitters)[list(order)])
    cloud = detect(config, mix(config, SCENE))
    assert_found(SCENE, cloud)
    assert not any(cloud.flags)
    assert_allclose(cloud.power_db, 20 * np.log10(30), atol=1)
    assert cloud.xyz[0, 1] > 0 and cloud.xyz[0, 2] > 0


def test_any_lone_target_is_one_point(config, mix):
    @given(st.floats(0.6, 5.9), st.floats(-14.5, 14.5), st.floats(-55, 55), st.floats(1.5, 4.4))
    def check(metres, speed, azimuth, decades):
        target = [[metres, speed, azimuth, 8]]
        assert_found(target, detect(config, mix(config, target, 10**decades)))

    check()


@pytest.mark.parametrize(
    "changes",
    [{"slope": -60e12}, {"n_loops": 21, "n_samples": 75}, {"slope": 20e12, "image_band": True}],
)
def test_other_radars(config, mix, changes):
    config = config.replace(**changes)
    frame = mix(config, SCENE, 60)
    assert_found(
        SCENE, detect(config, frame.real if config.image_band else frame), (0.03, 0.05, 2, 3)
    )


def test_the_simulator_agrees_with_a_mixer(config, mix):
    target = [[5, -12, 33, -9]]
    # The mixer measures range from the antennas' centre.
    ends = {name: np.array(getattr(config, name)) for name in ("transmitters", "receivers")}
    config = config.replace(**{name: xyz - xyz.mean(axis=0) for name, xyz in ends.items()})
    ours, theirs = (
        simulate_frames(config, target, snr_db=80, random_state=0),
        mix(config, target, 1e5),
    )
    assert abs(np.vdot(ours, theirs)) > 0.9999 * np.linalg.norm(ours) * np.linalg.norm(theirs)


def test_migration_settles_an_alias_that_elevation_would_absorb(config, mix):
    config = config.replace(transmitters=np.array(config.transmitters)[[0, 2]], n_loops=64)
    targets = [[2, 12, 20, 5], [4, -3, -10, 40]]
    assert_found(targets, detect(config, mix(config, targets, 60)))


def test_a_target_that_crosses_ten_bins_is_one_point(config, mix):
    config, target = config.replace(n_loops=384), [[2, 13.5, 20, 5]]
    for amplitude in (10, 3000):
        assert_found(target, detect(config, mix(config, target, amplitude)), (0.15, 0.1, 1.5, 2.5))


@pytest.mark.parametrize(
    "others",
    [
        [[3, 7, 20, 3]],
        [[3, 7, -30, -8], [3, 7, 45, 0]],
        # One Doppler bin, but another alias.
        [[3, -2.925, -30, 0]],
        [[3.25, -2.8, -30, 0]],
    ],
)
def test_targets_share_a_cell_or_lie_beside_it(config, mix, others):
    targets = [[3, 7, 10, 3], *others]
    for seed in range(3):
        assert_found(targets, detect(config, mix(config, targets, 80, seed)), (0.1, 0.1, 2, 4))


def test_a_weak_target_shows_beside_a_strong_ones_sidelobes(config, mix):
    targets = [[2.05, 1.1, 10, 0], [4, 1.1, -20, 0], [2.05, -3.3, 30, 0]]
    assert_found(targets, detect(config, mix(config, targets, [2e4, 30, 30])), (0.03, 0.1, 3, 5))


def test_an_overfull_cell_is_flagged_and_kept(config, mix):
    crowd = [[3.3, 4, azimuth, azimuth / 3] for azimuth in (-55, -30, -8, 12, 33, 58)]
    cloud = detect(config, mix(config, [*SCENE, *crowd], 100))
    there = abs(cloud.range - 3.3) < 0.2
    assert there.any() and [("unresolved" in words) for words in cloud.flags] == there.tolist()


@pytest.mark.parametrize(("rate", "n_transmitters"), [(1e-2, 3), (1e-3, 1), (3e-4, 3)])
def test_noise_is_detected_at_the_stated_rate(config, rate, n_transmitters):
    config = config.replace(transmitters=config.transmitters[:n_transmitters])
    X = simulate_frames(config, n_frames=round(100 / (rate * 32 * 64)), random_state=0)
    assert 65 < len(detect(config, X, false_alarm_rate=rate)) < 140


def test_clutter_makes_few_points_and_can_be_removed(config):
    X = simulate_frames(config, n_frames=10, clutter_db=15, random_state=0)
    assert len(detect(config, X)) < 5
    moving = [[2, 0.3, 10, 0], [4, -3, 0, 0]]
    X = simulate_frames(config, [*moving, [5, 0, 0, 0]], snr_db=20, random_state=0)
    # The notch pushes a target in the next bin outwards, by less than a bin.
    assert_found(moving, detect(config, X + 500, remove_clutter=True), (0.05, 0.31, 1, 2))
    assert len(detect(config, X + 500)) == 3


@pytest.mark.parametrize("size", [0, 0.05])
def test_margins_hold_nine_in_ten_and_board_errors_split_no_target(config, size):
    rng, covered, n_points = np.random.default_rng(0), [], 0
    for _ in range(50):
        X = simulate_frames(
            config, SCENE, snr_db=3, gains=board_errors(rng, size), random_state=rng
        )
        cloud = detect(config, X, n_jobs=1)
        rows, n_points = abs(cloud.range - SCENE[:, :1]).argmin(axis=1), n_points + len(cloud)
        errors = angle_between(
            cloud.xyz[rows] / cloud.range[rows, None], unit_vectors(*SCENE.T[2:])
        )
        covered += list(errors < cloud.margin[rows])
    assert 0.8 < np.mean(covered) < 0.97 and n_points < 208


def test_a_transmitters_error_makes_no_ghost_at_another_velocity(config, mix):
    gains = np.repeat([1, 1.15 * np.exp(0.1j), 0.9], 4)[:, None]
    for target in SCENE:
        assert_found(
            [target], detect(config, mix(config, [target], 300) * gains), (0.02, 0.05, 3, 4)
        )


def test_frames_without_noise_make_no_false_points(config):
    X = simulate_frames(config, SCENE, noise=1e-6, snr_db=160, random_state=0)
    assert_found(SCENE, detect(config, X, grid=(-70, 70), elevation=(-20, 20)))
    X = simulate_frames(config, SCENE[:1], noise=1e-9, snr_db=220, random_state=0)
    assert not len(detect(config, X.round(), remove_clutter=True))


def test_a_reflector_calibrates_any_firing_order(cfg, mix, tmp_path):
    config, gains = (
        RadarConfig.from_cfg(cfg(), "iwr6843ods"),
        board_errors(np.random.default_rng(1), 0.4),
    )
    corner = mix(config, [[4, 0, 15, -5], [1, 0, -30, 0]], [200, 900]) * gains[:, None]
    calibrate(corner, config, 4.1, 15, -5).save(tmp_path / "cal.json")
    calibrator = skdoa.Calibrator.load(tmp_path / "cal.json")
    turned = config.replace(transmitters=config.transmitters[::-1])
    X = mix(turned, SCENE, 60) * gains.reshape(3, 4)[::-1].reshape(-1, 1)
    assert_found(SCENE, clone(PointCloudEstimator(turned, calibrator=calibrator)).fit().detect(X))
    assert (match_targets(SCENE, detect(turned, X).points, CLOSE) < 0).any()
    with pytest.raises(ValueError, match="strongest is at 1.00 m"):
        calibrate(corner, config, 2.5)
    with pytest.raises(ValueError, match="lacks the antennas"):
        PointCloudEstimator(RadarConfig.from_cfg(cfg(), "awr1843"), calibrator=calibrator).fit()


@pytest.mark.parametrize("fault", ["dead", "unplugged", "hissing"])
def test_a_faulty_receiver_is_named_once_and_left_out(config, mix, fault):
    frame, noise = mix(config, SCENE, 60), mix(config, [], seed=1)
    frame[:, 1::4] = {"dead": 0 * noise, "unplugged": noise, "hissing": frame + 30 * noise}[fault][
        :, 1::4
    ]
    with pytest.warns(skdoa.ChannelWarning, match=f"channels 1, 5 and 9 are {fault}") as caught:
        cloud = detect(config, [frame, frame])
    assert len(caught) == 1 and all(words == {"channel"} for words in cloud.flags)
    assert_found(SCENE, cloud.take(cloud.frame == 1))


def test_wrong_settings_are_warned_of(config, mix):
    with pytest.warns(UserWarning, match="I and Q are exchanged"):
        detect(config, 1j * mix(config, [*SCENE, [0.15, 0, 0, 0]], [30] * 4 + [300]).conj())
    with pytest.warns(UserWarning, match="fit no direction"):
        detect(config, [mix(config, SCENE)[:, np.random.default_rng(0).permutation(12)]] * 6)
    loud = mix(config, SCENE[:1], 4e4).view(float).clip(-32768, 32767).view(complex)
    with pytest.warns(skdoa.ChannelWarning, match="clipped"):
        detect(config, loud)


def test_bad_frames_are_refused(config, mix):
    frame = mix(config, SCENE)
    for X, message in (
        (frame.swapaxes(0, 1), r"\(32, 12, 64\).*got \(12, 32, 64\)"),
        (frame.real, "real"),
        (frame * np.nan, "NaN"),
        (frame * 1e25, "Scale"),
        ("adc_data.bin", "read_dca1000"),
        ([], "no frames"),
    ):
        with pytest.raises(ValueError, match=message):
            detect(config, X)


def test_it_is_a_scikit_learn_estimator(config, mix):
    X = np.array([mix(config, SCENE), mix(config, []), mix(config, SCENE[:2]), mix(config, SCENE)])
    y = np.full((4, 4, 4), np.nan)
    y[0], y[2, :2], y[3] = SCENE, SCENE[:2], SCENE
    with pytest.raises(NotFittedError):
        PointCloudEstimator(config).predict(X)
    search = GridSearchCV(PointCloudEstimator(config), {"remove_clutter": [True, False]}, cv=2)
    best = pickle.loads(pickle.dumps(search.fit(X, y).best_estimator_))
    assert search.best_params_ == {"remove_clutter": False} and search.best_score_ == 1
    assert_allclose(best.predict(X.reshape(4, 96, 4, 64)), y, atol=2.5)
    assert len(best.set_params(remove_clutter=True).detect(X[0])) == 3


def test_a_stream_is_lazy_and_gives_the_same_points(config, mix):
    X, asked = np.array([mix(config, SCENE, seed=n) for n in range(5)], np.complex64), []

    def live():
        buffer = np.empty_like(X[0])
        for frame in X:
            buffer[...] = frame
            asked.append(1)
            yield buffer

    next(PointCloudEstimator(config, n_jobs=1).stream(live(), batch_size=1))
    assert len(asked) == 1
    clouds = list(PointCloudEstimator(config, false_alarm_rate=1e-8).stream(live(), batch_size=2))
    assert_allclose(np.vstack([c.points for c in clouds]), detect(config, X).points, atol=1e-4)
    assert clouds[4].time[0] == pytest.approx(0.4)


def test_another_estimator_can_place_a_cells_targets(config, mix):
    config = config.replace(transmitters=config.transmitters[:2])
    targets = [[3, 12, -25, 0], [3, 12, 20, 0]]
    one_sided = skdoa.MLEstimator(array=config.array, grid=np.arange(0, 60)).fit(np.eye(8) + 1j)
    frame = mix(config, targets)
    assert_allclose(detect(config, frame, estimator=one_sided).azimuth, [20], atol=1)
    with pytest.raises(ValueError, match="array=config.array"):
        detect(config, frame, estimator=skdoa.MLEstimator())


def test_a_measured_frame_agrees_with_an_angle_fft(shared, config):
    frame = np.load(shared / "recordings/radar-frame/frame.npz")["frame"]
    # Its chirp settings are unknown, so points are compared in bins.
    config = config.replace(n_loops=128, n_samples=128, transmitters=[0, 2], sample_rate=5e6)
    cloud = detect(config, frame)
    assert (cloud.faults == "").all()
    bins = cloud.points[:, :2] / [config.range_resolution, config.velocity_resolution]
    # The FFT reads the beat signal's phase, which falls where skdoa's steering rises.
    for cell, fft_angle in (((60, -10), -12.0), ((60, 7), 6.8)):
        assert_allclose(cloud.azimuth[(abs(bins - cell) < 1).all(axis=1)], [-fft_angle], atol=1)
