"""What a model is: its specification, prior, parameters and density."""
