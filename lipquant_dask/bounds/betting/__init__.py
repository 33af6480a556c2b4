"""Confidence sequences for a quantile or a probability, by betting on a stream of random draws of the inputs.

A claim is a null hypothesis P(y >= t) >= m, where y is f or -f. Each claim is tested by a product of one factor per
draw, called the *wealth* of a bet against the claim. If the claim is true, the wealth is a non-negative
supermartingale, so a large wealth refutes the claim. The *stake* sets how strongly one draw changes the wealth. Draws
are made in batches, called *blocks*. The bets follow Waudby-Smith and Ramdas, "Estimating means of bounded random
variables by betting" (2024). The estimator is that of Zrnic and Candès, "Active statistical inference" (2024).
docs/explanation/proofs.md has the proof.

The guarantee depends on every module here but `stakes.py`, of which the proof needs only that a block's stakes do not
depend on anything drawn in that block.
"""
