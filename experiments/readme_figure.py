"""Draw the README's picture. Run: python -m experiments.readme_figure"""

from matplotlib import pyplot

import survjax as sj

veteran, pbc = sj.datasets.load("veteran"), sj.datasets.load("pbc")
figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
fit = sj.coxph("Surv(time, status) ~ karno + celltype", veteran)
fit.plot_risk_groups(3, axes[0]).set(title="Cox: fitted survival", xlim=(0, 600))
sj.rank_aft("Surv(time, status) ~ karno + age", veteran).goodness_of_fit().plot(axes[1])
axes[1].set_title(f"AFT fit: {axes[1].get_title()}")
incidence = sj.aalen_johansen("Surv(time, status) ~ 1", pbc, causes={1: "transplant", 2: "death"})
incidence.plot(axes[2]).set_title("Competing risks")
figure.savefig("docs/overview.png", dpi=90)
