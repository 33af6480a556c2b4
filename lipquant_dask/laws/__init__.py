"""The law of the inputs, in each form that callers give it, as masses of boxes and as draws."""
