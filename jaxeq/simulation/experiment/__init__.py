"""Describing an experiment: its settings, and the curves that follow from them."""
