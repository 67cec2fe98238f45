"""
The DAFC layer in your own Keras model
======================================

`~skdoa.layers.DAFC` is an ordinary Keras layer. Here two of them regress one source's angle.
"""

import keras
import matplotlib.pyplot as plt

from skdoa.datasets import make_doa
from skdoa.layers import DAFC
from skdoa.neural import preprocess

scenario = {"n_sensors": 6, "n_snapshots": 8, "n_sources": 1, "clean_share": 1, "snr_db": 10}
X, y = make_doa(20_000, random_state=0, **scenario)

model = keras.Sequential(
    [
        keras.Input((8, 12)),
        DAFC(16, 48, seed=0),
        DAFC(4, 32, seed=2),
        keras.layers.Flatten(),
        keras.layers.Dense(1),
        keras.layers.Rescaling(60),
    ]
)
model.compile(keras.optimizers.Adam(3e-3), "mean_absolute_error")
model.fit(preprocess(X), y, batch_size=64, epochs=6, verbose=0)

X_test, y_test = make_doa(300, random_state=1, **scenario)
figure, ax = plt.subplots(figsize=(5, 4.5), layout="constrained")
ax.plot(y_test, model(preprocess(X_test)), ".")
ax.axline((0, 0), slope=1, color="black", lw=1)
ax.set(xlabel="True angle (degrees)", ylabel="Estimate (degrees)")
plt.show()
