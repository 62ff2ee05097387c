"""What every layer needs: compilation, workers, limits, warnings and display."""
