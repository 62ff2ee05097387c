"""Tables in, validation, the working scale and example data."""
