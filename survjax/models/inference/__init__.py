"""Coefficients with their covariance, robust variances, and tests."""
