"""
A point cloud from an FMCW radar
================================

Three transmitters take turns, and four receivers listen. Two targets are too fast for the Doppler
transform, two share a cell, and one stands still in spiky ground clutter.
"""

import matplotlib.pyplot as plt

from skdoa.plotting import PointCloudDisplay
from skdoa.radar import PointCloudEstimator, RadarConfig, simulate_frames

config = RadarConfig(
    start_frequency=77e9,
    slope=30e12,
    sample_rate=2.5e6,
    n_samples=128,
    n_loops=64,
    chirp_period=64e-6,
    transmitters=[[0, 0, 0], [0, 2, 0], [0, 1, 0.5]],
    receivers=[0, 0.5, 1, 1.5],
)
# Range, velocity, azimuth and elevation.
targets = [[3, 1.5, 35, 0], [5, -8, -40, 5], [7, 0, -15, 0], [8.5, 12, 25, -5]]
targets += [[10.5, -2.5, -4, 2], [10.5, -2.5, 5, 2]]
X = simulate_frames(config, targets, snr_db=0, clutter_db=0, random_state=0)

# %%
# The map folds every velocity into ±5 m/s. The phase between the transmitters unfolds it, and the
# pair at 10.5 m comes apart although it is closer than a beamwidth.

estimator = PointCloudEstimator(config).fit(X)
print(estimator.predict(X)[0].round(1))
PointCloudDisplay.from_estimator(estimator, X[0], targets)
plt.show()
