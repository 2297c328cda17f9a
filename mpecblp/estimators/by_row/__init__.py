"""Criteria that need each row's error, and not only sums of them: the CUE and the likelihood."""
