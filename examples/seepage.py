"""Seepage through soil of random conductivity, in scikit-fem: how likely is a flow of more than six times the usual?

The model has 64 inputs. It is solved twice: with its adjoint gradient, and with the help of a coarse mesh.
"""

from functools import cache, partial

import numpy as np
import skfem
from scipy import stats
from scipy.spatial.distance import cdist
from skfem.helpers import dot, grad

import lipquant_dask as lq

#: The unit square has 8 by 8 cells. The inputs are the logarithms of their conductivities, which are correlated.
CELLS = 8
CENTRES = (np.indices((CELLS, CELLS)).reshape(2, -1).T + 0.5) / CELLS
LAW = stats.multivariate_normal(np.zeros(CELLS**2), np.exp(-cdist(CENTRES, CENTRES) / 0.3))
FINE, COARSE = 32, 8


@cache
def discretised(elements: int) -> tuple[skfem.Basis, np.ndarray]:
    """Return the bilinear basis on a square mesh with this many elements a side, and the cell of each element."""
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, elements + 1)] * 2)
    across, up = (mesh.p[:, mesh.t].mean(axis=1) * CELLS).astype(int)
    return skfem.Basis(mesh, skfem.ElementQuad1()), across * CELLS + up


def flow_and_gradient(x: np.ndarray, elements: int = FINE) -> tuple[float, np.ndarray]:
    """Return the flow from left to right under a unit drop of head, and its gradient.

    The flow equals the power that the soil dissipates. The problem is self-adjoint, so the derivative by the logarithm
    of a cell's conductivity is the power that this cell dissipates, and it takes no further solve.
    """
    basis, cells = discretised(elements)
    conductivity = np.exp(x)[cells, None]
    stiffness = skfem.BilinearForm(lambda u, v, _: conductivity * dot(grad(u), grad(v))).assemble(basis)
    across = basis.doflocs[0]
    head = skfem.solve(*skfem.condense(stiffness, x=1 - across, D=np.flatnonzero((across == 0) | (across == 1))))
    power = skfem.Functional(lambda w: conductivity * dot(grad(w.head), grad(w.head)))
    by_cell = np.bincount(cells, power.elemental(basis, head=basis.interpolate(head)))
    return float(by_cell.sum()), by_cell


def flow(x: np.ndarray, elements: int = FINE) -> float:
    return flow_and_gradient(x, elements)[0]


if __name__ == "__main__":
    estimate = partial(lq.probability, law=LAW, threshold=6, method="kriging", rtol=0.4, budget=150)
    print(estimate(flow_and_gradient, gradient=True))
    print(estimate(flow, coarse=partial(flow, elements=COARSE), coarse_budget=2_000))
