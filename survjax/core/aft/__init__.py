"""The rank-based accelerated failure time model and its test of fit."""
