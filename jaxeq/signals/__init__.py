"""Real signals through the receiver: lab captures and radio recordings."""
