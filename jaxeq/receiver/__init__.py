"""The messages between equalizer and decoder, and the loop that passes them."""
