"""The parts of the recorder: the log format, its files, their folder and the writing thread."""
