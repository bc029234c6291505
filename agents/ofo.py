"""Online feedback optimisation: primal-dual gradient steps on measured voltages and latencies."""

from dataclasses import astuple

import numpy as np

from g2g_env.datacenter.profile import Logistic
from g2g_env.envs import View
from g2g_env.envs.reward import HIGH_PU, LOW_PU
from g2g_env.envs.settings import require_count
from g2g_env.sim.arrays import Floats, Ints
from g2g_env.sim.jit import reduction

from .continuous import ContinuousAgent, require_numbers


@reduction
def _voltage_prices(
    voltages_pu: Floats, rho_v: float, seen: Ints, sensitivity: Floats, low: Floats, high: Floats
) -> Floats:
    """Update the duals `low` and `high`, and return (high - low) · H for each world and site."""
    prices = np.zeros((len(voltages_pu), len(seen)))
    for world in range(len(voltages_pu)):
        v, lo, hi = voltages_pu[world], low[world], high[world]
        active = 0.0
        for node in range(len(v)):
            lo[node] = max(lo[node] + rho_v * (LOW_PU - v[node]), 0.0)
            hi[node] = max(hi[node] + rho_v * (v[node] - HIGH_PU), 0.0)
            active += lo[node] + hi[node]
        for site in range(len(seen) if active else 0):
            first, end = seen[site]
            h, lo_seen, hi_seen = sensitivity[world, site, first:end], lo[first:end], hi[first:end]
            price = 0.0
            for node in range(len(h)):
                price += (hi_seen[node] - lo_seen[node]) * h[node]
            prices[world, site] = price
    return prices


def _stacked(fits: list[Logistic]) -> Logistic:
    """One curve whose parameters are arrays, to evaluate all deployments at once."""
    return Logistic(*np.array([astuple(fit) for fit in fits]).T)


class OFO(ContinuousAgent):
    """The paper's OFO controller. `rho_v` and `delta_p_kw` default to the system's."""

    def __init__(
        self,
        alpha_t: float = 1e-4,
        beta_s: float = 1.0,
        k_v: float = 1e6,
        rho_x: float = 0.05,
        rho_l: float = 1.0,
        rho_v: float | None = None,
        delta_p_kw: float | None = None,
        refresh_s: int = 300,
        local: bool = False,
    ) -> None:
        super().__init__(local)
        require_numbers(alpha_t=alpha_t, beta_s=beta_s, k_v=k_v, rho_x=rho_x, rho_l=rho_l)
        require_numbers(rho_v=rho_v or 0, delta_p_kw=delta_p_kw or 0)
        require_count("refresh_s", refresh_s)
        self.alpha_t, self.beta_s, self.k_v = alpha_t, beta_s, k_v
        self.rho_x, self.rho_l, self.rho_v = rho_x, rho_l, rho_v
        self.delta_p_kw, self.refresh_s = delta_p_kw, refresh_s

    def setup(self, view: View) -> None:
        super().setup(view)
        system = view.system
        self._rho_v = float(system.ofo.rho_v if self.rho_v is None else self.rho_v)
        self._delta_p_kw = self.delta_p_kw or system.ofo.delta_p_kw
        self._power_w = _stacked([profile.power_fit for profile in system.profiles])
        self._latency_s = _stacked([profile.latency_fit for profile in system.profiles])
        self._throughput = _stacked([profile.throughput_fit for profile in system.profiles])
        self._top_throughput = self._throughput(self._log2[:, -1])
        self._low, self._high = np.zeros_like(view.voltages_pu), np.zeros_like(view.voltages_pu)
        self._sensitivity = np.zeros((view.worlds, len(system.sites), len(system.node_names)))
        self._mu, self._previous = np.zeros_like(self.x), np.zeros_like(self.x)
        self._steps = np.zeros(view.worlds, np.int64)

    def reset(self, view: View, worlds: Ints) -> None:
        super().reset(view, worlds)
        self._previous[worlds] = self.x[worlds]
        for memory in (self._low, self._high, self._mu, self._sensitivity, self._steps):
            memory[worlds] = 0

    def move(self, view: View) -> Floats:
        self._refresh_sensitivity(view, np.flatnonzero(self._steps % self.refresh_s == 0))
        self._steps += 1
        served, x = view.plant.datacenter.state, self.x
        prices = _voltage_prices(
            view.voltages_pu, self._rho_v, self._seen, self._sensitivity, self._low, self._high
        )
        self._mu = np.maximum(self._mu + self.rho_l * (served.itl_s - self._target_s), 0)
        per_replica = (
            -self.alpha_t * self._throughput.slope(x) / self._top_throughput
            + self.k_v * prices[:, self._site_of] * self._power_w.slope(x) / 1000
        )
        gradient = served.replicas * per_replica + self._mu * self._latency_s.slope(x)
        gradient += 2 * self.beta_s * (x - self._previous)
        self._previous = x.copy()
        return np.asarray(-self.rho_x * gradient)

    def _refresh_sensitivity(self, view: View, worlds: Ints) -> None:
        """dv/dp in pu/kW at each site, by central differences. Where a probe fails, the old value stays."""
        if not len(worlds):
            return
        sites, power_kw = len(self._seen), view.plant.power_kw
        nudges_kw = self._delta_p_kw * np.eye(sites, power_kw.shape[1])
        for world in worlds.tolist():
            probed = view.plant.grid.probe(world, power_kw[world] + np.vstack([nudges_kw, -nudges_kw]))
            slope = (probed[:sites] - probed[sites:]) / (2 * self._delta_p_kw)
            np.copyto(self._sensitivity[world], slope, where=np.isfinite(slope))
