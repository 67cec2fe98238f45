import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skdoa.cli
import skdoa.io

LIGHT = 299_792_458
MUSIC = ("--method", "music", "--sources", 1)
SOLID = np.array([[0, 0, 0], [0.4, 0, 0.1], [0, 0.4, 0.2], [0.3, 0.3, -0.2], [-0.2, 0.1, 0.4]])


def scene(wavelengths, azimuth, elevation=0):
    a, e = np.radians([azimuth, elevation])
    phases = 2 * np.pi * wavelengths @ [np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)]
    noise = np.random.default_rng(0).normal(size=(len(phases) + 1, 400)).view(complex)
    return np.exp(1j * phases)[:, None] * noise[0] + 0.03 * noise[1:]


def write_sigmf(path, x, captures):
    x.T.astype("<c8").tofile(path.with_suffix(".sigmf-data"))
    facts = {"core:datatype": "cf32_le", "core:num_channels": len(x), "core:sample_rate": 1e6}
    path.write_text(json.dumps({"global": facts, "captures": captures}))
    return path


@pytest.mark.parametrize(
    ("unit", "size", "flags"), [("mm", 1e3, ("--frequency", LIGHT)), ("wavelengths", 1, ())]
)
def test_heights_reach_the_estimator(tmp_path, cli, unit, size, flags):
    np.save(tmp_path / "a.npy", scene(SOLID, 120, -30))
    np.savetxt(tmp_path / "p.txt", size * SOLID, header=f"x y z in {unit}")
    arguments = (tmp_path / "a.npy", "--positions", tmp_path / "p.txt", *flags, *MUSIC)
    row = json.loads(cli("estimate", *arguments, "--elevation", "--format", "json")[1])
    assert_allclose(row["angles"] + row["elevations"], [120, -30], atol=1)


def test_sigmf_gives_the_geometry_at_each_carrier(tmp_path, estimate):
    captures = [
        {
            "core:frequency": LIGHT,
            "spatial:element_geometry": [{"point": p} for p in SOLID.tolist()],
        },
        {"core:frequency": LIGHT / 2, "core:sample_start": 200},
    ]
    x = np.hstack([scene(SOLID, 120), scene(SOLID / 2, -40)])
    found = estimate(write_sigmf(tmp_path / "a.sigmf-meta", x, captures), *MUSIC)
    assert_allclose([found[0], found[1]], [[120], [-40]], atol=1)


def test_an_unknown_position_is_named(tmp_path, refusal, estimate):
    geometry = [*({"point": p} for p in SOLID[:4].tolist()), {"unknown": True}]
    capture = {"core:frequency": LIGHT, "spatial:element_geometry": geometry}
    path = write_sigmf(tmp_path / "a.sigmf-meta", scene(SOLID, 120), [capture])
    assert "channels [4]" in refusal("estimate", path, *MUSIC)
    assert_allclose(estimate(path, "--channels", "0:4", *MUSIC)[0], [120], atol=1)


def test_a_geometry_of_unknown_unit_is_pointed_out(tmp_path, cli):
    np.savez(tmp_path / "a.npz", x=scene(np.arange(4)[:, None] * [0, 0.4, 0], 20), spacing=0.4)
    assert "holds 'spacing'" in cli("estimate", tmp_path / "a.npz", *MUSIC)[2]
    assert "warning" not in cli("estimate", tmp_path / "a.npz", "--spacing", 0.4, *MUSIC)[2]


def test_a_ring_numbered_clockwise(tmp_path, estimate):
    turn = -2 * np.pi * np.arange(5) / 5
    np.save(tmp_path / "a.npy", scene(0.3 * np.c_[np.cos(turn), np.sin(turn), 0 * turn], 50))
    ring = ("--circle", 0.3, "--clockwise", "--frequency", LIGHT)
    assert_allclose(estimate(tmp_path / "a.npy", *ring, *MUSIC)[0], [50], atol=1)


def test_snapshots_do_not_pass_the_limit_on_a_scene(tmp_path, refusal):
    with open(tmp_path / "a.ci8", "wb") as file:
        file.truncate(2**31)
    said = refusal("estimate", tmp_path / "a.ci8", "--sensors", 4, "--snapshots", 2**28, *MUSIC)
    assert "limited to" in said


def test_messages_name_only_flags_that_exist(cli):
    known = set(re.findall(r"--[a-z-]+", cli("estimate", "--help")[1]))
    # One message sends a radar capture to its own command.
    known |= {"--config"} & set(re.findall(r"--[a-z-]+", cli("radar", "--help")[1]))
    sources = [*Path(skdoa.io.__file__).parent.glob("*.py"), Path(skdoa.cli._input.__file__)]
    named = {
        flag for path in sources for flag in re.findall(r"--[a-z][a-z-]+", path.read_text("utf-8"))
    }
    assert "--sensors" in named
    assert named <= known
