"""One compiled pass over the rows, for the levels and any numeric part."""
