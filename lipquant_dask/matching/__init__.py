"""Matches the law, the model, `lipschitz` and `known` to each other, by name, order and type.

docs/laws.md has the rules. Where there are two readings, one is refused or the result has a note.
"""
