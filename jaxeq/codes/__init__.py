"""Channel codes: encoders and soft decoders."""
