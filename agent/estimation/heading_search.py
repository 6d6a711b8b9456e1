"""Finds the heading with one antenna, on the first move.

Dead reckoning from an arbitrary heading draws the antenna's track, lever arm and all. The
rotation that lays that drawing on the fixes is the heading's error. It works in reverse and in a
curve alike.
"""

from cmath import phase

from msgspec import Struct

BASELINE = 0.4  # m; with 1 cm fixes this gives the heading to about 2 degrees
SPACING = 0.02  # m between the points that are kept


class HeadingSearch(Struct):
    # Reckoned east and north, then measured east and north.
    pairs: list[tuple[float, float, float, float]] = []

    def rotation(self, reckoned: tuple[float, float], fix: tuple[float, float]) -> float | None:
        """What to add to the reckoned heading, once the machine has moved far enough."""
        if self.pairs:
            last = self.pairs[-1]
            step = abs(complex(*reckoned) - complex(*last[:2]))
            if abs(abs(complex(*fix) - complex(*last[2:])) - step) > 0.15 or step > 2.0:
                self.pairs = []  # the fix jumped or paused, or the machine was carried
            elif step < SPACING:
                if len(self.pairs) > 1:
                    return None
                self.pairs = []
        self.pairs = [*self.pairs[-99:], (*reckoned, *fix)]
        drawn = [complex(*pair[:2]) for pair in self.pairs]
        measured = [complex(*pair[2:]) for pair in self.pairs]
        if len(drawn) < 3 or abs(drawn[-1] - drawn[0]) < BASELINE:
            return None
        centre = sum(drawn) / len(drawn)
        drawn = [point - centre for point in drawn]
        fit = sum(a.conjugate() * b for a, b in zip(drawn, measured, strict=True))
        stretch = abs(fit) / sum(abs(point) ** 2 for point in drawn)
        if not 0.6 < stretch < 1.5:  # the wheels spin, so the drawing is not of this track
            del self.pairs[0]
            return None
        self.pairs = []
        return phase(fit)
