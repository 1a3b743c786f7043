"""Monte Carlo simulation with the receiver: sweeps, tuning, EXIT charts and their figures."""
