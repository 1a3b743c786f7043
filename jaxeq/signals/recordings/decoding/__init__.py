"""Decoding the bursts that have been found, and explaining those that fail."""
