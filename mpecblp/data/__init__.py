"""Reading and checking data, and turning a declaration into one frozen problem."""
