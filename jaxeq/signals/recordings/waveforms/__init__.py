"""What is sent on the air: the standards, users' own waveforms, and their framing."""
