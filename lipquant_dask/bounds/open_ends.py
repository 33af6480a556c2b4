"""What signs, and other ranges of slopes with an infinite end, need beside their cones."""

import numpy as np

from ..arrays import EPS, Floats
from ..laws.base import Law
from ..problem.problem import Problem

HEAVIEST_SKIN = 1e-10


def far_limits(problem: Problem, values: Floats) -> tuple[float, float]:
    """Stand-ins for minus and plus infinity, well beyond the threshold and any finite height of a cone.

    Under finite slopes none is needed, and they are infinite.
    """
    if not problem.open_ended:
        return -np.inf, np.inf
    marks, sides = np.append(values, problem.question.level(values[0])), problem.box[1] - problem.box[0]
    reach = problem.on_inputs.greatest_change(sides[:, None])[0]
    span = float(np.ptp(marks) + reach + 1e-6 * np.abs(marks).max()) or 1.0
    return float(marks.min()) - 3 * span, float(marks.max()) + 3 * span


def without_its_skin(problem: Problem) -> Law:
    """Under signs, a value on a face says nothing of a box that touches it, since rounding may have moved the face.

    So the faces go inwards by more than that, and f counts as unknown on the mass between, if it is negligible.
    """
    if not problem.open_ended:
        return problem.law
    law, box = problem.law, problem.law.input_box()
    skin = 32 * EPS * (np.abs(box).max(axis=0) + law.magnitude) * (law.magnitude > 0)
    inner = law.cut_to(box + np.array([skin, -skin]))
    return inner if inner is not None and inner.outside - law.outside < HEAVIEST_SKIN else law
