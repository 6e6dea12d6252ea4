"""What a family supplies: an `Estimator`, and a `Forecaster` that gives `Predictor`s. All else is written on those."""
