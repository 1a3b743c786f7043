"""Learning the channel from the samples: from known symbols, and inside the turbo loop."""
