"""An ODE model with no known constant: the peak response of a Duffing oscillator to a sudden load."""

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import lipquant_dask as lq

LAW = [stats.uniform(0.05, 0.15), stats.truncnorm(-3, 3, 1, 0.1)]  # damping ratio, load


def peak(x: np.ndarray) -> float:
    damping, load = x

    def motion(time: float, state: np.ndarray) -> list[float]:
        position, velocity = state
        return [velocity, load - 2 * damping * velocity - position - 0.3 * position**3]

    def turning(time: float, state: np.ndarray) -> float:
        return state[1]

    return solve_ivp(motion, (0, 5), [0, 0], events=turning, rtol=1e-9, atol=1e-11).y_events[0][:, 0].max()


if __name__ == "__main__":
    result = lq.quantile(peak, LAW, 0.95, method="envelope", budget=60, f_error=1e-7, workers=2, progress=False)
    print(result)
    print("\nShould an engineer vouch that no slope exceeds 4, the same calls certify:")
    print(result.rebound(lipschitz=4))
