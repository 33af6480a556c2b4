"""Matches the input distribution, the model, `lipschitz` and `known` to each other, by name, order and type.

docs/reference/distributions.md has the rules. If an argument could be read in two ways, either it is refused, or a
note in the result says how it was read.
"""
