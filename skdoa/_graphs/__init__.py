"""Forward passes that are written once, and run on NumPy or on Keras.

A graph is a function of a `Net` and its inputs. Nothing here imports Keras: the `Net` that makes
Keras layers is in ``skdoa.layers``.
"""
