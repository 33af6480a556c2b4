"""Bounds that hold with a stated probability, from bets on a stream of draws. docs/guarantee.md has the proof.

The guarantee rests on `stream.py`, `outcomes.py`, `factors.py`, `wealth.py` and `interval.py`. Of `stakes.py` it needs
only that a block's stakes depend on nothing that was drawn in the block.
"""
