"""The public functions, the estimator and the command line."""
