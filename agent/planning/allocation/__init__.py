"""Which ploughs sweep which road, and when: the command centre's logic, without IO."""
