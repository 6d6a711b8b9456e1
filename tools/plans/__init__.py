"""Writes, describes and draws what the planners make."""
