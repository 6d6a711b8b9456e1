"""GNSS receivers: NMEA and UBX in, one fix an epoch out."""
