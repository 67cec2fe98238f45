import numpy as np
import pytest

from skdoa.plotting import BearingTimeDisplay
from skdoa.tracking import Tracker

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.mark.parametrize("with_elevation", [False, True])
def test_each_identity_has_a_colour_a_line_and_a_band(with_elevation):
    times = np.arange(60) / 10
    angles = np.c_[(15 * times + 330) % 360 - 180, 40 - 10 * times]
    if with_elevation:
        angles = np.stack([angles, 0 * angles + 30], axis=-1)
    tracks = Tracker().track(angles, times)
    display = BearingTimeDisplay.from_tracks(tracks)
    lines = display.ax_.get_lines()
    assert [line.get_label() for line in lines] == ["Track 0", "Track 1"]
    assert lines[0].get_color() != lines[1].get_color()
    for identity, line in enumerate(lines):
        drawn, path = line.get_ydata(), tracks.follow(identity).reshape(60, -1)[:, 0]
        np.testing.assert_allclose(drawn[np.isfinite(drawn)], path[np.isfinite(path)])
        assert np.nanmax(abs(np.diff(drawn))) < 5
    assert len(display.ax_.collections) == 2
    pyplot.close(display.figure_)
