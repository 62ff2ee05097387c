"""What is shown: summaries, comparisons and plots."""
