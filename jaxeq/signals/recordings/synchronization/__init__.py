"""Finding a burst in a recording, and following its clock and carrier."""
