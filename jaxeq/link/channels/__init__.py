"""What a signal passes through: taps, fading, antennas and noise."""
