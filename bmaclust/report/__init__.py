"""Results out: InferenceData, summaries, plots, saving and loading."""
