"""Kriging for a distribution that depends on design parameters: curves of a probability, and the cheapest design.

One surrogate, in the model's own inputs, serves all designs. `method.py` has the loop, which `curve.py` and
`optimum.py` complete. docs/explanation/designs.md describes the steps.
"""
