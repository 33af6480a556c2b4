"""What the caller states: the law of the inputs, the bound on f's slopes and the question."""
