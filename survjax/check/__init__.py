"""`survjax check`: each family of models on every device, against the same job in NumPy."""
