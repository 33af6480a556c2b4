"""States one problem in every spelling, and checks what f is given and what the bounds hold."""
