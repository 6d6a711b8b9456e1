"""The one exception that the command line shows without a traceback."""


class UserError(Exception):
    """Something that the user can put right. Its text names the cause and the place."""
