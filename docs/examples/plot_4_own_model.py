"""
Cross-validating your own model
===============================

`~skdoa.neural.KerasEstimator` puts a Keras model behind ``fit``, ``predict`` and ``score``, with
the paper's input and loss. Here one of two `~skdoa.layers.DAFC` layers learns to find a source
beside interference, in a few seconds a fold.
"""

import keras
import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import cross_val_score

import skdoa
from skdoa.datasets import make_doa
from skdoa.layers import DAFC
from skdoa.neural import KerasEstimator


def two_blocks(input_shape, n_grid):
    return keras.Sequential(
        [
            keras.Input(input_shape),
            DAFC(16, 64),
            DAFC(4, 64),
            keras.layers.Flatten(),
            keras.layers.Dense(n_grid, name="logits"),
        ]
    )


X, y = make_doa(
    12_000, n_sensors=8, n_snapshots=8, n_sources=1, snr_db=10, sir_db=0, random_state=0
)
grid = np.arange(-60, 61, 2)
estimators = {
    "Own model": KerasEstimator(
        two_blocks, n_sources=1, grid=grid, optimizer="muon", epochs=10, random_state=0
    ),
    "MUSIC": skdoa.MUSICEstimator(n_sources=1),
    "MVDR": skdoa.MVDREstimator(n_sources=1),
}

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, estimator in estimators.items():
    scores = cross_val_score(estimator, X, y, cv=3)
    print(name, scores.round(2))
    ax.bar(name, scores.mean(), yerr=scores.std())
ax.set(ylabel="Scene accuracy", ylim=(0, 1))
plt.show()
