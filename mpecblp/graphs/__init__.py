"""Matrix expressions, their chain rule, and their evaluation on stacks of markets."""
