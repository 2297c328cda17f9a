"""Elasticities, markups, equilibrium prices, counterfactuals and simulation."""
