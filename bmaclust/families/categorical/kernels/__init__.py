"""The compiled likelihood of categorical columns, and their EM and Gibbs steps."""
