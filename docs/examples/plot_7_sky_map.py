"""
Azimuth and elevation on a flat array
=====================================

A 6 x 6 panel hears three sources. ``elevation=True`` searches the whole sky above it.
"""

import matplotlib.pyplot as plt
import numpy as np

import skdoa
from skdoa.datasets import Simulator
from skdoa.plotting import BearingTimeDisplay, SkyMapDisplay

panel = skdoa.URA(6, 6)
field = Simulator(array=panel, n_snapshots=100, clean_share=1, snr_db=0)
scene = field.replace(doas=[[-120, 25], [40, 55], [65, 45]]).sample(1, random_state=0)

# %%
# The beamformer merges the close pair, and takes a sidelobe for the third source.
# MUSIC parts the pair.

figure, axes = plt.subplots(
    1, 2, figsize=(11, 4.6), layout="constrained", subplot_kw={"polar": True}
)
for ax, method in zip(axes, (skdoa.BartlettEstimator, skdoa.MUSICEstimator), strict=True):
    estimator = method(array=panel, elevation=True).fit(scene.X)
    SkyMapDisplay.from_estimator(estimator, scene.X, scene.y, ax=ax)
    ax.set_title(method.__name__.removesuffix("Estimator"))
print(estimator.predict(scene.X)[0, :3].round(1))

# %%
# A source that passes almost overhead swings quickly through half a turn of azimuth.

east = np.linspace(-2, 2, 60)
track = np.degrees([np.arctan2(0.2, east), np.arctan2(1, np.hypot(east, 0.2))]).T
rng = np.random.default_rng(0)
X = np.concatenate([field.replace(doas=[direction]).sample(1, rng).X for direction in track])
BearingTimeDisplay.from_estimator(estimator, X, track[:, None])
plt.show()
