"""Readers of sampled signals: oscilloscopes' files, sound, SigMF, raw samples and pipes."""
