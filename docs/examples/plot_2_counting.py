"""
Counting sources
================

MDL and AIC assume white noise, so they count directional interference as more sources.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import ConfusionMatrixDisplay

import skdoa
from skdoa.datasets import operating_point

scenes = operating_point("count", n_sources=(0, 4)).sample(500, random_state=0)
true = (~np.isnan(scenes.y)).sum(axis=1)
counts = {
    "MDL": skdoa.MDLEnumerator().fit(scenes.X).predict(scenes.X),
    "AIC": skdoa.AICEnumerator().fit(scenes.X).predict(scenes.X),
    "Beamspace network": skdoa.load_pretrained().predict_count(scenes.X),
}

figure, axes = plt.subplots(1, 3, figsize=(12, 4.2), layout="constrained")
for ax, (name, counted) in zip(axes, counts.items(), strict=True):
    ConfusionMatrixDisplay.from_predictions(
        true, counted, labels=range(9), ax=ax, cmap="Blues", colorbar=False, include_values=False
    )
    title = f"{name}: {np.mean(counted == true):.0%} right"
    ax.set(title=title, xlabel="Counted", ylabel="True count", ylim=(4.5, -0.5))
plt.show()
