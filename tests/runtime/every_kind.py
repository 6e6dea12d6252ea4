"""Runs a program of every kind that is kept, and prints the numbers. With an argument, they must all be loaded."""

import json
import os
import sys
import warnings

import numpy as np

import survjax as sj
from survjax.models.cox import folds, large
from survjax.runtime import compiler, route
from tests.helpers import simulated
from tests.release import specimens

warnings.simplefilter("ignore")
if sys.argv[1:]:
    compiler.compile_lowered = route.translate = None
KINDS = ["aft", "cox", "cross-validation", "bootstrap", "kaplan-meier", "aalen-johansen"]
KINDS += ["competing-piecewise", "competing-shared", "competing-fine-gray-cached"]
found = [specimens.read(name, specimens.SPECIMENS[name][0]()) for name in KINDS]

folds._SERIES_FROM_ROWS, large.is_large = 0, lambda frame: len(frame) == 600
fit = sj.coxph("Surv(time, event) ~ x0 + x1", simulated(600))
found += [fit.cross_validate().cvl, fit.cross_validate("one-step").cvl, fit.bootstrap(40).se]
if os.environ["SURVJAX_COMPILE"] == "always":  # as studies are in any case
    found += [specimens.read("study-report", specimens.SPECIMENS["study-report"][0]())]
    found += [sj.studies.table2({"n": 200, "cells": [{"R": 4, "censoring": 0.5}]}, replicates=3, progress=False).table]
print(json.dumps(specimens.plain(found), default=np.ndarray.tolist))
