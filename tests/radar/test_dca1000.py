import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import skdoa
from skdoa.radar import read_dca1000, write_dca1000

WORDS = 2 * 32 * 12 * 64


def counting(path, n_words):
    (np.arange(int(n_words)) % 30011).astype("<i2").tofile(path)
    return path


def test_the_words_land_where_the_format_says(config, tmp_path):
    path = counting(tmp_path / "a.bin", WORDS)
    frame = read_dca1000(path, config.replace(q_first=False))[0]
    assert frame[0, 0, :3].tolist() == [2j, 1 + 3j, 4 + 6j]
    assert frame[0, [1, 4], 0].real.tolist() == [128, 512] and frame[1, 0, 0].real == 1536
    assert read_dca1000(path, config)[0][0, 0, :2].tolist() == [2, 3 + 1j]
    two = {"receivers": [0.5, 1.5], "receiver_lanes": [1, 3], "receiver_signs": None}
    frame = read_dca1000(path, config.replace(lanes=4, q_first=False, **two))[0]
    assert frame[0, :2, :2].tolist() == [[1 + 5j, 9 + 13j], [3 + 7j, 11 + 15j]]


def test_twelve_bits_get_their_sign(config, tmp_path):
    np.resize(np.array([4095, -1, 2047, 2048], "<i2"), WORDS).tofile(tmp_path / "a.bin")
    frame = read_dca1000(tmp_path / "a.bin", config.replace(adc_bits=12, q_first=False))[0]
    assert frame[0, 0, :2].tolist() == [-1 + 2047j, -1 - 2048j]


def test_any_split_into_files_reads_alike(config, tmp_path):
    frames = (
        np.random.default_rng(0).integers(-999, 999, (2, 32, 12, 128)).astype(float).view(complex)
    )

    @given(
        st.sampled_from([2, 4]), st.booleans(), st.sets(st.integers(1, 4 * WORDS - 1), max_size=12)
    )
    def check(lanes, q_first, cuts):
        layout = config.replace(lanes=lanes, q_first=q_first)
        write_dca1000(tmp_path / "whole.bin", frames, layout)
        parts = np.split(np.fromfile(tmp_path / "whole.bin", np.uint8), sorted(cuts))
        names = [str(tmp_path / f"adc_{n}.bin") for n in range(len(parts))]
        for name, part in zip(names, parts, strict=True):
            part.tofile(name)
        assert_array_equal(read_dca1000(sorted(names, reverse=True), layout), frames)

    check()


def test_a_size_that_does_not_fit_is_explained(config, tmp_path):
    path = tmp_path / "a.bin"
    with pytest.warns(UserWarning, match="last frame is cut"):
        assert len(read_dca1000(counting(path, 2.3 * WORDS), config)) == 2
    with pytest.warns(UserWarning, match="fits 2 transmitters"):
        read_dca1000(counting(path, 4 * WORDS // 3), config)
    with pytest.warns(UserWarning, match="ask for 4.*stopped early.*half the samples"):
        read_dca1000(counting(path, 2 * WORDS), config.replace(n_frames=4))
    with pytest.raises(ValueError, match="packet headers"):
        read_dca1000(counting(path, 2.01 * WORDS), config.replace(n_frames=2))
    with pytest.raises(ValueError, match="0.5 frames.*cut short"):
        read_dca1000(counting(path, WORDS / 2), config)
    with pytest.raises(ValueError, match="part after .*a_0.bin is missing"):
        read_dca1000([counting(tmp_path / f"a_{n}.bin", WORDS) for n in (0, 2)], config)


def test_the_general_reader_points_at_the_radar_command(tmp_path):
    with pytest.raises(ValueError, match="skdoa radar"):
        skdoa.io.read(counting(tmp_path / "adc_data.bin", 4000))
