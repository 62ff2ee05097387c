"""What raises each finding, with its wording and its rank."""
