"""Study files, and the tables of samples that they name."""
