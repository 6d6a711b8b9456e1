"""The pilot against a simulated machine, in simulated time."""
