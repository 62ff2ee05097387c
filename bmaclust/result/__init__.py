"""What a result holds: building it, reading it, and its files."""
