"""Bases: what the frames mean, the buses that carry them, and the dead-man rule."""
