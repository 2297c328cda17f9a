"""The demand program as a Pyomo model, and the way back from one."""
