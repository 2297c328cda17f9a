"""Numerical optimisers. Nothing here knows any economics."""
