"""One function for each command of `lipquant`. It takes the arguments, and the stream for its answer."""
