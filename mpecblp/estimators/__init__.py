"""MPEC, NFXP and the likelihood estimators."""
