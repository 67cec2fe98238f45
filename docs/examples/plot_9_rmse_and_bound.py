"""
RMSE against SNR, with the bound
================================

Two sources 8° apart, on a line of 10 sensors with 50 snapshots. Each estimator is told the count.
Above its threshold an efficient one follows the Cramér-Rao bound, here that for sources known to be
uncorrelated.
"""

import matplotlib.pyplot as plt

import skdoa
from skdoa.datasets import Simulator
from skdoa.evaluation import sweep
from skdoa.plotting import SweepDisplay

estimators = {
    "MUSIC": skdoa.MUSICEstimator(n_sources=2),
    "ESPRIT": skdoa.ESPRITEstimator(n_sources=2),
    "Maximum likelihood": skdoa.MLEstimator(n_sources=2),
}
pair = Simulator(n_sensors=10, n_snapshots=50, doas=[10.3, 18.3], clean_share=1)
values = {"snr_db": range(-15, 21, 5)}
rows = sweep(estimators, pair, values, metrics=["rmse"], bound="uncorrelated", n_trials=200)
SweepDisplay.from_rows(rows, x="snr_db").ax_.set_xlabel("SNR (dB)")
plt.show()
