"""Surveys of consumers: from the text of a moment to sums over the markets."""
