"""Combining clusterings: the window, merging, matching, the averages and consensus."""
