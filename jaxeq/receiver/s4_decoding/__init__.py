"""S4: demapping the equalizer's messages to bits, and decoding those."""
