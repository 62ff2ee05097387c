"""What is computed from a result: prediction, imputation, merging, outside variables."""
