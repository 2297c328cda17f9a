"""Estimators that rest on the change-of-variables likelihood: ML, Bayes and dynamic demand."""
