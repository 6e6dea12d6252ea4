"""The Stanford heart data as an AFT model with transplant as a jump. Run: python -m experiments.stanford_heart"""

import survjax as sj

data = sj.datasets.load("jasa")
data["futime"] = data["futime"].clip(lower=0.5)  # one patient died on the day of acceptance
fit = sj.rank_aft("Surv(futime, fustat) ~ age + surgery + jump(wait.time)", data)
test = fit.goodness_of_fit()
print(fit, test, sep="\n\n")
test.plot(covariate="jump(wait.time)").figure.savefig("stanford_heart.png")
