"""
Choosing a covariance with GridSearchCV
=======================================

Estimators take their scenes as ``X``, so scikit-learn's searches work as they are.
"""

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV

import skdoa
from skdoa.datasets import operating_point

scenes = operating_point("pair-12").sample(500, random_state=0)
choices = ["sample", "huber", "tyler", "sign"]
search = GridSearchCV(skdoa.MUSICEstimator(n_sources=2), {"covariance": choices})
search.fit(scenes.X, scenes.y)
print(search.best_params_)

results = search.cv_results_
figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.bar(choices, results["mean_test_score"], yerr=results["std_test_score"])
ax.set(ylabel="Scene accuracy", xlabel="Covariance", ylim=(0, 1))
plt.show()
