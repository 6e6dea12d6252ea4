"""`rank_aft`, and its test of fit."""
