"""Under proportional hazards, many rows' risks and restricted means with their slopes, in time linear in the rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from survjax.core.curves.proportional import HazardParts
from survjax.core.numerics.panels import panels_of
from survjax.frames.rows.steps import Steps
from survjax.models.sample import rows_by_code

_LARGEST_INDEX = 300  # past it every risk is 1, and products still fit in a float


class MeansOverIndex(NamedTuple):
    """A baseline, and any frailty."""

    steps: Steps
    parts: HazardParts
    mixed: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None  # `over_frailty`

    def _risks_at(self, relative: np.ndarray, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The risks once these steps are taken, and their slopes in the baseline's cumulative hazard."""
        hazard = relative * self.parts.hazard[jumps]
        if self.mixed:
            hazard, slope = self.mixed(hazard)
            relative = relative * slope
        risks = -np.expm1(-hazard)
        return risks, relative * (1 - risks)

    def risks(
        self, eta: np.ndarray, strata: np.ndarray | None, shares: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The risks and their slopes in the index, (times, rows); and their sum's in the baseline, (times, steps)."""
        relative = np.exp(np.minimum(eta, _LARGEST_INDEX))
        count = len(self.steps.last_seen)
        values, by_index = np.empty((2, len(times), len(eta)))
        by_hazard = np.zeros((len(times), len(self.steps.time) + 1))
        for k, places in enumerate(self.steps.locate(times[:, None], np.arange(count))):
            jumps = places[0 if strata is None else strata]
            values[k], slopes = self._risks_at(relative, jumps)
            by_index[k] = slopes * self.parts.sum_hazard[jumps]
            by_hazard[k, places] = shares @ slopes if strata is None else np.bincount(strata, shares * slopes, count)
        return values, by_index, by_hazard[:, :-1]

    def areas(
        self, eta: np.ndarray, strata: np.ndarray, shares: np.ndarray, tau: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same for the area up to tau. It is smooth in the index, so a few values of that stand in for all."""
        if panels := panels_of(eta, strata):
            eta, strata, shares = panels.eta, panels.strata, panels.gather(shares)
        steps = self.steps
        ends = np.append(np.where(np.diff(steps.stratum), tau, steps.time[1:]), tau).clip(0, tau)
        widths = ends - steps.time.clip(0, tau)
        by_hazard = np.zeros(len(steps.time))
        found = np.zeros((len(eta), 2))
        relative = np.exp(np.minimum(eta, _LARGEST_INDEX))
        for own in rows_by_code(strata):
            low, high = steps.bounds(strata[own[:1]])
            jumps = np.arange(low[0], high[0])
            jumps = jumps[widths[jumps] > 0]
            for block in np.array_split(own, min(len(own) * len(jumps) // 2**17 + 1, len(own))):
                risks, slopes = self._risks_at(relative[block, None], jumps)
                found[block] = np.column_stack(
                    [risks @ widths[jumps], slopes @ (widths[jumps] * self.parts.sum_hazard[jumps])]
                )
                by_hazard[jumps] += shares[block] @ slopes * widths[jumps]
        found = panels.spread(found) if panels else found
        return found.T[:1], found.T[1:], by_hazard[None]
