"""A five-storey frame that yields in an earthquake, in OpenSees: how likely is a storey to drift by over 3%?

It needs `pip install openseespy`, and on Debian `apt-get install liblapack3`.
"""

import numpy as np
from scipy import signal, stats

import lipquant_dask as lq

GRAVITY, HEIGHT, STEP, LIMIT = 9.81, 3.5, 0.02, 0.03  # m/s², m, s, and a drift over the height
STIFFNESSES, STRENGTHS = [90e6, 84e6, 72e6, 55e6, 33e6], [1.8e6, 1.68e6, 1.44e6, 1.08e6, 0.62e6]  # N/m, N
LAW = {
    **{f"stiffness{storey}": stats.lognorm(0.1, scale=k) for storey, k in enumerate(STIFFNESSES, 1)},
    **{f"strength{storey}": stats.lognorm(0.12, scale=v) for storey, v in enumerate(STRENGTHS, 1)},
    "mass": stats.lognorm(0.08, scale=1e5),  # of each floor, in kg
    "damping": stats.lognorm(0.3, scale=0.04),
    "peak": stats.lognorm(0.25, scale=0.25),  # the ground's acceleration, in g
}


def ground_motion() -> np.ndarray:
    """Eight seconds of one fixed noise through Kanai and Tajimi's filter, with a peak of 1."""
    time, frequency, damping = np.arange(0, 8, STEP), 12.0, 0.5
    soil = [2 * damping * frequency, frequency**2], [1, 2 * damping * frequency, frequency**2]
    motion = signal.lsim(soil, np.random.default_rng(1).normal(size=len(time)), time)[1] * time**2 * np.exp(-time / 1.2)
    return motion / np.abs(motion).max()


MOTION = ground_motion()


def drift(x: np.ndarray) -> float:
    """The largest drift of any storey. It raises if the frame collapses, or the solver fails."""
    import openseespy.opensees as ops

    stiffnesses, strengths, (mass, damping, peak) = x[:5], x[5:10], x[10:]
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(0, 0.0)
    ops.fix(0, 1)
    for storey, (stiffness, strength) in enumerate(zip(stiffnesses, strengths, strict=True), 1):
        ops.node(storey, 0.0, "-mass", mass)
        ops.uniaxialMaterial("Steel01", storey, strength, stiffness, 0.01)
        ops.uniaxialMaterial("Elastic", 10 + storey, -(6 - storey) * mass * GRAVITY / HEIGHT)  # the P-delta effect
        ops.element("zeroLength", storey, storey - 1, storey, "-mat", storey, 10 + storey, "-dir", 1, 1)
    ops.rayleigh(2 * damping * ops.eigen(1)[0] ** 0.5, 0, 0, 0)
    ops.timeSeries("Path", 1, "-dt", STEP, "-values", *MOTION, "-factor", peak * GRAVITY)
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-8, 20)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    floors = []
    for _ in MOTION:
        if ops.analyze(1, STEP):
            raise RuntimeError("The solver did not converge.")
        floors.append([ops.nodeDisp(floor, 1) for floor in range(6)])
    if (worst := np.abs(np.diff(floors)).max() / HEIGHT) > 0.1:
        raise RuntimeError("The frame collapsed.")
    return worst


if __name__ == "__main__":
    result = lq.probability(drift, LAW, LIMIT, method="kriging", rtol=0.4, budget=400, on_error="count", progress=False)
    print(result)
    print("\nWhat drives it:", ", ".join(f"{each.name} {each.share:.0%}" for each in result.influence()[:4]))
