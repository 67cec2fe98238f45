"""
Sources beside interference
===========================

Two sources lie 6° either side of spiky interference that is 5 dB stronger than each.
"""

import matplotlib.pyplot as plt

import skdoa
from skdoa.datasets import operating_point
from skdoa.evaluation import sweep
from skdoa.plotting import SpectrumDisplay, SweepDisplay

simulator = operating_point("pair-12")
scene = simulator.sample(1, random_state=0)
estimators = {
    "Beamspace network": skdoa.load_pretrained(),
    "MVDR": skdoa.MVDREstimator(n_sources=2).fit(scene.X),
    "MUSIC": skdoa.MUSICEstimator(n_sources=2).fit(scene.X),
    "MUSIC, spatial sign": skdoa.MUSICEstimator(n_sources=2, covariance="sign").fit(scene.X),
}

# %%
# The classical methods are told that there are two sources. The network is not.

figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
for ax, (name, estimator) in zip(axes.flat, estimators.items(), strict=True):
    SpectrumDisplay.from_estimator(estimator, scene.X, scene.y, name="Spectrum", ax=ax)
    ax.set(title=name, xlim=(-40, 40))

# %%
# One scene proves little, so sweep the signal-to-interference ratio.

rows = sweep(estimators, simulator, {"sir_db": [-15, -10, -5, 0, 5]}, n_trials=300)
SweepDisplay.from_rows(rows, x="sir_db").ax_.set_xlabel("SIR (dB)")
plt.show()
