"""Pose, sideslip, and the offsets and lags that are learnt while driving."""
