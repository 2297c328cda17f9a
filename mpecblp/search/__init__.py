"""The searches, each written once for any `Criterion`."""
