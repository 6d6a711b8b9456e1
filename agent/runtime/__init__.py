"""The daemon: the shell of IO around the pilot."""
