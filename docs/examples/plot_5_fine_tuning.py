"""
Fine-tuning for unusual interference
====================================

The pretrained network often takes very narrow interference for a source. A few seconds of
fine-tuning teach it otherwise.
"""

import matplotlib.pyplot as plt

import skdoa
from skdoa.datasets import Simulator

narrow_clutter = Simulator(
    n_sensors=8, n_sources=(0, 2), rho=0.998, nu=0.2, sir_db=(-5, 5), clean_share=0
)
tuned = skdoa.BeamspaceDAFCEstimator(init="beamspace", optimizer="adam", max_time=12)
tuned.fit_simulator(narrow_clutter)

test = narrow_clutter.sample(500, random_state=1)
scores = {
    "Pretrained": skdoa.load_pretrained().score(test.X, test.y),
    "Fine-tuned": tuned.score(test.X, test.y),
}
figure, ax = plt.subplots(figsize=(5, 3.5), layout="constrained")
ax.bar_label(ax.bar(list(scores), list(scores.values())), fmt="%.2f")
ax.set(ylabel="Scene accuracy", ylim=(0, 1))
plt.show()
