"""How much each model counts: evidence estimators, predictive weights and screening."""
