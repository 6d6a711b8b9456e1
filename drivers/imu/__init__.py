"""Gyrometers and IMUs."""
