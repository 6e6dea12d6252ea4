import os

os.environ["MPLBACKEND"] = "Agg"
# Most programs in the tests run once, so compiling is all their cost.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
