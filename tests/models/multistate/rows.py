"""The tables of make_states.R, and simulated histories."""

import warnings

import numpy as np
import pandas as pd

import survjax as sj
from tests.helpers import table

STATES = ["well", "ill", "dead"]
OPTIONS = {"id": "id", "state": "from", "censored": "none"}


def colon():
    data = table("colon")
    deaths, ill = data.query("etype == 2"), data.query("etype == 1 and status == 1")
    ill = ill.assign(day=ill["time"] - 0.5 * (ill["time"] == ill["id"].map(deaths.set_index("id")["time"])), to="ill")
    deaths = deaths.assign(to=np.where(deaths["status"], "dead", "none"), w=0.5 + deaths["id"] % 7 / 3)
    options = {"events": {"to": (ill, "day", "to")}, "censored": "none", "first_state": "well"}
    return sj.merge_timeline(
        deaths[["id", "rx", "age", "sex", "node4", "time", "to", "w"]], "id", "time", "to", **options
    )


def bands():
    with warnings.catch_warnings(action="ignore"):
        rows = sj.visits_to_intervals(table("pbcseq"), "id", "day", "futime", "status")
    band = pd.Series(np.where(rows["bili"] > 2, "ill", "well"))
    following = band.groupby(rows["id"]).shift(-1).fillna(band)
    rows = rows.assign(
        to=following.where(following != band, "none").where(rows["status"] != 2, "dead"), **{"from": band}
    )
    return rows.query("id % 3 > 0 or start > 300")


def simulated(n, seed=0, digits=None):
    """Constant rates between well, ill and dead, with recovery; x raises the risk of falling ill."""
    rng, parts = np.random.default_rng(seed), []
    now = pd.DataFrame({"id": range(n), "x": rng.normal(size=n), "arm": np.arange(n) % 2, "start": 0.0, "state": 0})
    now = now.assign(end=rng.uniform(1, 4, n).round(digits or 15), s=np.arange(n) // 2 % 2)
    while len(now):
        other, dies = np.where(now["state"], 0.5, np.exp(now["x"] / 2 - now["arm"] / 2)), 0.2 + 0.4 * now["state"]
        wait = rng.exponential(1 / (other + dies))
        stop = (now["start"] + (wait if digits is None else np.ceil(wait * 10**digits) / 10**digits)).round(12)
        to = np.where(
            stop > now["end"], -1, np.where(rng.random(len(now)) * (other + dies) < dies, 2, 1 - now["state"])
        )
        parts.append(now := now.assign(stop=np.minimum(stop, now["end"]), to=to))
        now = now.assign(start=now["stop"], state=to).query("0 <= state < 2 and start < end")
    rows = pd.concat(parts, ignore_index=True)
    names = np.array([*STATES, "none"])
    return rows.assign(to=names[rows["to"]], **{"from": names[rows["state"]]})
