"""The envelope method for an expected shortfall, which depends on the whole tail and not on one value of f."""

from ...common.arrays import Floats
from .envelope import Envelope
from .excess import plan_excess
from .forecast import Forecast


class ShortfallEnvelope(Envelope):
    """The variant of the envelope method that bounds an expected shortfall."""

    def _plan(self, forecast: Forecast, size: int) -> tuple[Floats, int]:
        """Return the points predicted to tighten the bounds on the shortfall most, and how many points to call."""
        planned = plan_excess(self._problem, forecast, size, self._signs_to_tighten)
        return planned, len(planned) or size
