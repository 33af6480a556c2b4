"""Normal scores, in which kriging places its points."""

import numpy as np

from ...arrays import Bools, Floats
from ...laws.base import Law


def inputs_at(law: Law, scores: Floats) -> Floats:
    return law.to_inputs(law.at_scores(scores))


def moving(law: Law) -> Bools:
    """The normal scores along which f can have a trend."""
    moves = law.varies & ~law.seeds[: len(law.lower)]
    return moves | ~moves.any()


def widened(law: Law, scores: Floats, widths: Floats | float) -> Floats:
    """Seeds keep their law, lest all be drawn from its ends."""
    return np.where(moving(law), np.reshape(widths, (-1, 1)) * scores, scores)


def stepped(law: Law) -> Bools:
    """The scores of discrete inputs, along which f has no slope."""
    return (law.has_atoms & ~law.seeds)[: len(law.lower)] & law.varies
