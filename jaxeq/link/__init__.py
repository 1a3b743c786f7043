"""What is sent, and what it passes through."""
