import warnings

import numpy as np
import pytest

from skdoa.datasets import (
    OPERATING_POINTS,
    AnyULASimulator,
    IdleOptionWarning,
    Simulator,
    make_doa,
    operating_point,
)


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_doa(1, snr_db=30),
        lambda: Simulator(snr_db=30),
        lambda: Simulator().replace(snr_db=30),
        lambda: operating_point("mix", snr_db=30),
    ],
)
def test_snr_alone_is_named_at_the_users_line(make):
    with pytest.warns(IdleOptionWarning, match="snr_db.*a tenth.*clean_share=1") as caught:
        make()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("base", "change"),
    [
        ({"clean_share": 0}, {"snr_db": 30}),
        ({"clean_share": 1}, {"sir_db": 30}),
        ({"clean_share": 1}, {"inr_db": 30}),
        ({"clean_share": 1, "interference_doa": 0}, {"interference_doa": 30}),
        ({"doas": [0, 9]}, {"pair_share": 1}),
        ({"doas": [0, 9]}, {"near_share": 1}),
        ({"doas": [0], "clean_share": 1}, {"field_of_view": (0, 9)}),
        ({"near_share": 0}, {"near_width": 1}),
        ({"n_sources": 0}, {"boost_db": 9}),
        ({"texture": "gaussian"}, {"nu": 9}),
        ({}, {"pair_separation": 3}),
        ({}, {"multipath_coherence": 0.5}),
        ({}, {"error_correlation": 0.5}),
    ],
)
def test_an_option_that_changes_nothing_is_named(base, change):
    with warnings.catch_warnings(action="ignore"):
        simulator = Simulator(**base)
    with pytest.warns(IdleOptionWarning, match=f"{next(iter(change))} has no effect"):
        changed = simulator.replace(**change)
    np.testing.assert_array_equal(changed.sample(20, 0).X, simulator.sample(20, 0).X)


def test_deliberate_and_inherited_options_pass_quietly():
    with warnings.catch_warnings(action="error"):
        make_doa(1, snr_db=30, clean_share=0.1)
        make_doa(1, snr_db=30, sir_db=30)
        make_doa(1, sir_db=5)
        Simulator(sir_db=0, inr_db=5).replace(clean_share=1, snr_db=20)
        operating_point("awgn-4", interference_doa=10)
        for name in OPERATING_POINTS:
            operating_point(name).replace(n_snapshots=4)
        for seed in range(10):
            AnyULASimulator().sample(8, seed)
