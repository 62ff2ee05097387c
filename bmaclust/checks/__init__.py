"""What raises each finding, and its wording. They rank by stage: table, fits, then average."""
