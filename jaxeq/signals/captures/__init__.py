"""Equalizing a lab capture, given the symbols that were sent."""
