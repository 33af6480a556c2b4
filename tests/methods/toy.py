"""A whole method in one file: plain Monte Carlo, with the range of the answers of its two halves."""

from typing import ClassVar

import numpy as np

from lipquant_dask.methods.method import Method, Standing


class Halves(Method):
    takes: ClassVar = {"seed"}
    uses_slopes, draws_points, overlaps = False, True, False
    caveat = "two halves can agree by chance", "the answers of both halves of the calls"

    @classmethod
    def why_not(cls, problem):
        return "Halves needs two inputs." if problem.d != 2 else problem.why_no_draws()

    @classmethod
    def why_it_stopped(cls, result):
        return f"Each half has {result.calls // 2} calls."

    def __init__(self, problem, options):
        super().__init__(problem, options)
        self._values = np.empty(0)

    def ask(self, slots, count):
        rng = np.random.default_rng([self.options.seed, self.calls])
        return self.problem.law.draw(rng, min(10, self.budget - self.calls))

    def learn(self, points, values):
        self._count(values)
        self._values = np.append(self._values, values)
        parts = self._values, self._values[::2], self._values[1::2]
        answers = [self.problem.question.answer(part, np.full(len(part), 1 / len(part))) for part in parts]
        self.standing = Standing(answers[0], min(answers), max(answers), None)
        self.status = "budget" if self.calls >= self.budget else None
