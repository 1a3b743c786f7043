"""Figures of error rates, and their exports."""
