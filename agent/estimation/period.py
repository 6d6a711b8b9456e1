"""The fixed rate of the control task."""

PERIOD = 0.1  # seconds
