"""A deadband for inverters that take their frequency in coarse steps, between two of which the law would hunt."""

from edge.site import guards

WIDTH = 1.2  # bands: a little over half of 0.1 Hz, the coarsest step of a real register, so that it rests even midway


class Deadband:
    """Under a calm load, what the model does not explain keeps jumping up and down only by such steps."""

    def __init__(self) -> None:
        self._residual = self._extreme = self._reversals = 0.0
        self._side = 1.0

    def width(self, residual: float, calm_s: float, elapsed_s: float) -> float:
        """In bands. It is zero until the third reversal by over a band, since the answer to a step may have two."""
        self._residual += min(2 * elapsed_s / guards.TRANSIENT_S, 1.0) * (residual - self._residual)
        back = max(self._side * (self._extreme - self._residual), 0.0) * (calm_s > guards.CLEAR_S)
        if reversed_now := back > 1:
            self._side, back = -self._side, 0.0
        self._extreme = self._residual + self._side * back * max(1 - elapsed_s / guards.SETTLE_S, 0.0)
        # Hunting that has been found is remembered for minutes, and stray reversals are soon forgotten.
        hunting = self._reversals > 2
        memory_s = guards.LONGEST_WAIT_S if hunting else guards.RETRY_S
        self._reversals = min(self._reversals * (1 - elapsed_s / memory_s) + reversed_now, 3)
        return WIDTH if hunting else 0.0
