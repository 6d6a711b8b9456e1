"""The core: inputs in, one command out, ten times a second. No IO."""
