"""The Predictors, what is worked out from any of them, and their files."""
