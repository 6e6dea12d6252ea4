"""From raw visits to the incidence of transplant and death. Run: python -m experiments.pbc_visits"""

import survjax as sj

visits = sj.datasets.load("pbcseq")
intervals = sj.visits_to_intervals(visits, id="id", time="day", end="futime", status="status")
formula, causes = "Surv(start, stop, status) ~ age + log(bili) + albumin", {1: "transplant", 2: "death"}
fit = sj.competing_risks(formula, intervals, model="piecewise", cuts=[1000, 2500], causes=causes, id="id")
print(fit, fit.test_equal_effects(), sep="\n\n")
patient = {"day": [0, 1000, 2000], "age": [45] * 3, "bili": [1.0, 2.5, 6.0], "albumin": [3.8, 3.5, 3.2]}
incidence = fit.predict_incidence(patient, range(0, 4001, 20), path="day")
incidence.plot().figure.savefig("pbc_visits.png")
