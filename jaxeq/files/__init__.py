"""Readers for the files that users bring, and the one way in which files are written."""
