"""
Calibrating and tracking a recording
====================================

A receiver with an unknown phase in each channel records a moving source that crosses a still one.
A third source comes on later. The tracker keeps each one's identity, also while the array cannot
resolve two of them. The short track near -45° is the interferer, which the network once took for a
source.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.pipeline import make_pipeline

import skdoa
from skdoa.datasets import Simulator
from skdoa.plotting import BearingTimeDisplay
from skdoa.tracking import Tracker

rng = np.random.default_rng(0)
faults = np.exp(2j * np.pi * rng.random((8, 1)))
field = Simulator(n_sensors=8, n_snapshots=64, sir_db=0, inr_db=5, interference_doa=-45)
beacon = field.replace(doas=[10], clean_share=1, snr_db=20).sample(10, rng).X * faults
truth = [[a, 20, -20][: 2 + (a > 25)] for a in np.linspace(-30, 60, 120)]
samples = np.hstack([field.replace(doas=doas).sample(1, rng).X[0] for doas in truth]) * faults

# %%
# Write the capture as raw interleaved IQ, then read it back and cut it into scenes.

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "capture.cf32"
    samples.T.astype("<c8").tofile(path)
    X = skdoa.io.read(path, n_sensors=8).scenes(n_snapshots=64).X

# %%
# The beacon at 10° gives the calibration. The low threshold lets weak detections through, with
# which the tracker keeps its tracks alive. The shaded bands are the 90% margins.

calibrator = skdoa.Calibrator(angle=10).fit(beacon)
network = skdoa.load_pretrained(array=skdoa.ULA(8), threshold=0.2)
times = np.arange(len(X)) / 10
tracks = Tracker().track(network.detect(calibrator.transform(X)), times)

figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained", sharey=True)
alone = make_pipeline(calibrator, network)
BearingTimeDisplay.from_estimator(alone, X, times=times, ax=axes[0]).ax_.set_title("Each scene")
BearingTimeDisplay.from_tracks(tracks, grid=network.grid_, ax=axes[1]).ax_.set_title("Tracked")
plt.show()
