import os
import subprocess
import sys

os.environ["MPLBACKEND"] = "Agg"

# Most programs in the tests run once, so compiling is all their cost. XLA aborts on a flag it does not know: try first.
QUICK = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
if "XLA_FLAGS" not in os.environ:
    trial = [sys.executable, "-c", "import jax; jax.devices()"]
    known = subprocess.run(trial, env=os.environ | {"XLA_FLAGS": QUICK}, capture_output=True).returncode == 0
    os.environ["XLA_FLAGS"] = QUICK if known else ""
