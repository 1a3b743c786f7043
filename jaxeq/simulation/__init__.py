"""Monte Carlo experiments: their description, execution, storage and statistics."""
