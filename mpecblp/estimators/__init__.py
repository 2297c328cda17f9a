"""The criteria: GMM with its steps and restrictions, and the likelihoods."""
