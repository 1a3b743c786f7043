"""S1: preparing the samples and the channel, once, before any message passes."""
