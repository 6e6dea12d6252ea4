"""The formula language: its parser, its one evaluator, and the design matrix."""
