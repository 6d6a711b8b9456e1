"""Codecs for each device, and the transports that own the ports."""
