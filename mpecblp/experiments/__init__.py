"""The published Monte Carlo studies."""
