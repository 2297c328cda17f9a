"""A lowered graph run by NumPy, or as generated C; the cache of compiled code."""
