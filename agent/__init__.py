"""The onboard agent: a pure core, and the daemon that runs it."""
