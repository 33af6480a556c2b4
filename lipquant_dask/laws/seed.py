"""A seed as an input, through which a stochastic simulator becomes a function."""

from typing import Any

from scipy import stats


class Seed:
    """In a list of laws: an input that seeds f's own random numbers. It needs ``confidence=`` or kriging.

    It is a whole number from 1 to 2**31 - 1, drawn anew for each call. The bounds are then for f's noisy output.

    Examples
    --------
    ``lq.quantile(lambda x: x[0] + np.random.default_rng(int(x[1])).normal(), [stats.norm(), lq.Seed()], ...)``
    """

    @staticmethod
    def law() -> Any:
        return stats.randint(1, 2**31)

    def __repr__(self) -> str:
        return "Seed()"
