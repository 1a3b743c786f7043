"""Readers of the files that describe a link: taps, networks, codes and interleavers."""
