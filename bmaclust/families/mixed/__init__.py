"""Models with categorical columns: the levels, beside a numeric part or alone."""
