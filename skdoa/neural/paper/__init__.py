"""The paper's three networks: their features, graphs and estimators."""
