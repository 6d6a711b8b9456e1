"""Receding-horizon planning for teams, after Saska, Vonásek and Přeučil. It does no IO."""
