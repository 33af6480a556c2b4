"""The survey of slopes, which measures the least and the greatest slope of f along each input.

`segments.py` reads the slopes off the calls, `proposals.py` says where a further call may find a steeper one, and
`method.py` makes the calls and tests any slopes that the user stated.
"""
