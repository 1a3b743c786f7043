"""Equalizers: from received samples and symbol priors to extrinsic messages."""
