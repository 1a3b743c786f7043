"""Analyses beside sweeps: EXIT charts, and the error rates that `jaxeq bench` checks."""
