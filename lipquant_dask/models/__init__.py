"""External programs, and functions named in a study, as functions of one point."""
