"""The tables that a paper reports."""
