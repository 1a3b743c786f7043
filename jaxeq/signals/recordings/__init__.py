"""Recordings of single-carrier bursts: from a file of samples to its payload, and back."""
