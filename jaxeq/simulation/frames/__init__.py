"""Drawing random frames, decoding them, and counting their errors."""
