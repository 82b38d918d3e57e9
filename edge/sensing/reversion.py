"""An inverter that gets no setpoints ramps back to its own. To take it over from an old read-back would step it."""

import cmath
import math

from edge.site.guards import Reversion


class ReversionMonitor:
    """For one such inverter. Setpoints are NaN where they are unknown."""

    def __init__(self, guard: Reversion, fallback: complex, rating: float, period_s: float) -> None:
        self._least_run = max(guard.run, round(guard.run_s / period_s))
        self._guard, self._fallback, self._rating = guard, fallback, rating
        self._read, self._read_at, self._slope, self._falls = fallback, -math.inf, 0j, 0
        self._implied, self._top, self._run, self._fell_at = 0.0, 0.0, 0, -math.inf
        self.stale = False  # it may have begun to revert since it was read

    def follow(self, now: float, read_back: complex, read_at: float) -> complex:
        """Where a ramp that shows in the read-back has got to by now."""
        guard, home, last = self._guard, self._fallback, self._read
        self._read = read_back if cmath.isfinite(read_back) else home
        away, new = self._away(self._read) > guard.near, read_at > self._read_at
        if new:
            self._falls = self._falls + 1 if self._away(self._read) < self._away(last) else 0
            self._slope, self._read_at = (self._read - last) / (read_at - self._read_at), read_at
        # The first fall may be only a part of the ramp's.
        self.stale = away and not new and self._falls < 2 and now - read_at < guard.patience_s
        if not away and self._away(last) > guard.leap:
            self._fell_at = now  # SunSpec shows only that remote control is off, while the ramp is still to come
        if not away:
            return read_back
        ahead = read_back + self._slope * (now - read_at)
        return complex(_middle(ahead.real, read_back.real, home.real), _middle(ahead.imag, read_back.imag, home.imag))

    def hidden(self, now: float, by_droop: float) -> bool:
        """Whether it is on a ramp that shows only in the P that its droop implies. The Q is too noisy to tell."""
        guard = self._guard
        if math.isfinite(by_droop):
            away = abs(by_droop - self._fallback.real) / self._rating
            falling = self._away(self._read) <= guard.near and 0 < self._implied - away < guard.leap
            self._run, self._top, self._implied = (self._run + 1, self._top, away) if falling else (0, away, away)
            if self._run >= self._least_run and self._top - away > guard.fall:
                self._fell_at = now
        return now - self._fell_at < guard.still_s

    def _away(self, setpoint: complex) -> float:
        return abs(setpoint - self._fallback) / self._rating


def _middle(*three: float) -> float:
    return sorted(three)[1]
