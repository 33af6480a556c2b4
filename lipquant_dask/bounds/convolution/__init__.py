"""Bounds under a product law, from the law of one cone on each of some boxes.

The guarantee rests on `cone_law.py` and `sums.py`. The other files choose the boxes and the cones.
"""
