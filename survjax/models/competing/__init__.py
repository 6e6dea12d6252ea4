"""`competing_risks`, and its four models."""
