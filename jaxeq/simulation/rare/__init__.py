"""Error rates too low to count, from a population of failing frames."""
