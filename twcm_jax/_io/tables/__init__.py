"""From named columns of cells to variables with units."""
