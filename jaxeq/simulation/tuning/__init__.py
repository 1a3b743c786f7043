"""Learning a receiver's parameters by gradient."""
