"""Channel codes: convolutional, punctured and LDPC, with their soft decoders."""
