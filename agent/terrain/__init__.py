"""The shape of the ground, and how fast it may be driven over."""
