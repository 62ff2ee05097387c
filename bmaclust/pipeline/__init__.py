"""The steps of the method in order: weight, select, align, average, draw."""
