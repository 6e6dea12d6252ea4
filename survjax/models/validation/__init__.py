"""Judging predicted risks against outcomes: for our models and anyone's, on new rows and by the bootstrap."""
