"""Steering and speed laws."""
