"""The Cox partial likelihood, its maximum, residuals and predictions."""
