"""Angles, geodesy, smooth paths and matching."""
