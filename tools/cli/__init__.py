"""The fieldflock command: one module a verb."""
