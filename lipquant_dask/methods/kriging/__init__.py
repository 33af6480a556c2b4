"""Active-learning kriging, which estimates a rare tail with a likely range and no guarantee.

docs/explanation/kriging.md describes the steps. These terms are used throughout the package:

- The level is the value of f that decides the answer: a probability's threshold, or the quantile itself.
- The tail is the region of the inputs where f is on the rarer side of the level. The limit state is its boundary.
- A regime is a region in which f behaves in one way. Jumps, penalty values and failed calls make further regimes.
- A surface is the regression of f within one regime. A gate is a classifier that is positive where a regime holds.
- Normal scores are the independent standard normal variables that the input distribution maps to its inputs.
"""
