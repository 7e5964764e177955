"""Finding the numbers in a column that are not measurements."""
