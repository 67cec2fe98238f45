"""
Calibrating and tracking a recording
====================================

A receiver with an unknown phase in each channel records a moving source and a still one.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.pipeline import make_pipeline

import skdoa
from skdoa.datasets import Simulator
from skdoa.plotting import BearingTimeDisplay

rng = np.random.default_rng(0)
faults = np.exp(2j * np.pi * rng.random((8, 1)))
field = Simulator(n_sensors=8, n_snapshots=64, sir_db=0, inr_db=5, interference_doa=-45)
beacon = field.replace(doas=[10], clean_share=1, snr_db=20).sample(10, rng).X * faults
track = np.linspace(-30, 60, 120)
samples = np.hstack([field.replace(doas=[a, 20]).sample(1, rng).X[0] for a in track]) * faults

# %%
# Write the capture as raw interleaved IQ, then read it back and cut it into scenes.

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "capture.cf32"
    samples.T.astype("<c8").tofile(path)
    X = skdoa.io.read(path, n_sensors=8).scenes(n_snapshots=64).X

# %%
# The beacon at 10° gives the calibration. Both steps are already fitted.

network = skdoa.load_pretrained(array=skdoa.ULA(8))
calibrated = make_pipeline(skdoa.Calibrator(angle=10).fit(beacon), network)

figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
BearingTimeDisplay.from_estimator(network, X, ax=axes[0]).ax_.set_title("As recorded")
BearingTimeDisplay.from_estimator(calibrated, X, ax=axes[1]).ax_.set_title("Calibrated")
plt.show()
