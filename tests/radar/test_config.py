import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdoa.radar import RadarConfig


def test_a_profile_gives_the_textbook_figures(config):
    assert config.frame_shape == (32, 12, 64) and config.q_first and config.frame_period == 0.1
    assert config.carrier == pytest.approx(77e9 + 60e12 * (5e-6 + 31.5 / 2.5e6))
    assert config.range_resolution == pytest.approx(2.9979e8 / (2 * 1.536e9), 1e-4)
    assert config.unambiguous_speed == pytest.approx(3.8407e-3 / (4 * 3 * 64.5e-6), 1e-4)
    # Masks 1, 4 and 2: a row of eight, and then four that are half a wavelength higher.
    assert_allclose(2 * config.array.xyz[:, 1], [*range(8), 2, 3, 4, 5])
    assert_allclose(config.array.xyz[:, 2] - config.array.xyz[0, 2], [0] * 8 + [0.5] * 4)


@pytest.mark.parametrize(
    ("edits", "encoding"),
    [
        ([("\n", "\r\n")], "utf-8-sig"),
        ([(" ", "\t ")], "utf-16"),
        ([("\n", "\nDone\nmmwDemo:/>")], "utf-8"),
        ([("\n", " % 5 µs\n"), ("15 7", "0xF 0x7")], "cp1252"),
        (
            [("sensorStop", "profileCfg 0 60 1 1 9 0 0 9 1 16 9 0 0 9\nframeCfg 0 0 8 0 9 1 0")],
            "ascii",
        ),
    ],
)
def test_a_profile_reads_alike_however_it_was_saved(cfg, config, edits, encoding):
    assert RadarConfig.from_cfg(cfg(*edits, encoding=encoding), "IWR1843-BOOST") == config


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("adcCfg 2 1", "adcCfg 2 0", "adcCfg on line 6 asks for real"),
        ("0 0 0 0 0 4", "0 0 0 0 0 5", "several transmitters at once"),
        ("1 1 0 0 0 0 0 4", "1 1 1 0 0 0 0 4", "second profile"),
        ("1 1 0 0 0 0 0 4", "1 1 0 0 0 2.5 0 4", "offset"),
        ("15 7 0", "15 7 1", "cascading"),
        ("15 7 0", "15 3 0", "TX3, which channelCfg on line 5 leaves off"),
        ("-1 0 1 0\n", "-1 1 1 0\n", "lvdsStreamCfg.*header"),
        ("-1 0 1 1 1", "-1 0 1 0 1", "interleaved"),
        ("sensorStart", "bpmCfg -1 1 0 1", "binary phase"),
        ("sensorStart", "advFrameCfg 2 0 0 1 0", "subframes"),
        ("frameCfg 0 2", "frameCfg 0 3", "chirp 3, which no chirpCfg"),
        ("frameCfg", "%", "no frameCfg"),
        ("34.5", "34,5", "'34,5' where it needs a number"),
        (" 2500 0 0 30", "", "has 10 values"),
        ("0 2 32", "0 2 2", "loops must be.*at least 8"),
    ],
)
def test_an_unsupported_setting_is_refused_by_name(cfg, old, new, message):
    with pytest.raises(ValueError, match=f"profile.cfg.*{message}"):
        RadarConfig.from_cfg(cfg((old, new)), "awr1843")


def test_the_board_must_be_known_and_have_the_antennas(cfg):
    for board, message in (("6843", "iwr6843ods"), ("awr1642", "uses TX3"), (None, "Give board")):
        with pytest.raises(ValueError, match=message):
            RadarConfig.from_cfg(cfg(), board)


def test_a_table_of_antennas_is_taken_by_number_and_unit(cfg, config, tmp_path):
    half = config.wavelength * 500
    rows = [
        ("TX3", 4, -1),
        ("TX1", 0, -1),
        ("TX2", 2, 0),
        *((f"rx {n + 1}", n, 0) for n in range(4)),
    ]
    lines = [f"{name};{y * half:.4f};{z * half:.4f}".replace(".", ",") for name, y, z in rows]
    table = tmp_path / "antennas.csv"
    table.write_text("\n".join(["3 TX and 4 RX, rev 2", "antenna;y (mm);z (mm)", *lines]))
    assert_allclose(
        RadarConfig.from_cfg(cfg(), antennas=table).array.xyz, config.array.xyz, 0, 1e-4
    )
    for heading, kept, message in (
        ("antenna;y;z", lines, "Check their unit"),
        ("antenna;x (mm);y (mm)", lines, "x is the boresight"),
        ("antenna;y (mm);z (mm)", lines[:2] + lines[3:], "numbered 3, 1"),
        ("antenna;y (mm);z (mm)", [line[2:] for line in lines], "TX1"),
    ):
        table.write_text("\n".join([heading, *kept]))
        with pytest.raises(ValueError, match=message):
            RadarConfig.from_cfg(cfg(), antennas=table)


@pytest.mark.parametrize(
    "slip",
    [{"start_frequency": 77}, {"slope": 60}, {"chirp_period": 64.5}, {"sample_rate": 2500}],
)
def test_a_data_sheets_units_are_refused(config, slip):
    with pytest.raises(ValueError, match=next(iter(slip))):
        config.replace(**slip)


def test_the_ods_board_is_a_four_by_four_panel_less_a_corner(cfg):
    ods = RadarConfig.from_cfg(cfg(), "iwr6843ods")
    assert len(np.unique(ods.array.xyz, axis=0)) == 12 and ods.receiver_signs == (1, -1, -1, 1)
    assert_allclose(np.ptp(ods.array.xyz, axis=0), [0, 1.5, 1.5])
