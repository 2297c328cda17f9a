"""The economics, written once: CasADi graphs of one market and their batched evaluation."""
