"""S2: the Gaussian belief of a frame's symbols, in the time or the frequency domain."""
