"""The equations of a batch of markets: their forms, solutions and derivatives."""
