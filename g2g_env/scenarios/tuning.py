"""The baselines' settings in a system file. `tools/tune_baselines.py` finds and writes them."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from g2g_env.files.yaml_files import Schema

_Seconds = Annotated[float, Field(ge=1)]


class OfoTuning(Schema):
    """The gains of OFO. The defaults are the paper's."""

    rho_v: PositiveFloat = 1.0
    """The step of the voltage duals."""
    delta_p_kw: PositiveFloat = 50.0
    """The change of power over which dv/dp is taken."""
    alpha_t: NonNegativeFloat = 1e-4
    """The weight of throughput, per replica."""
    beta_s: NonNegativeFloat = 1.0
    """The weight of the last move."""
    k_v: NonNegativeFloat = 1e6
    """The weight of the voltage duals."""
    rho_x: NonNegativeFloat = 0.05
    """The step of log2(batch)."""
    rho_l: NonNegativeFloat = 1.0
    """The step of the latency duals."""
    refresh_s: PositiveInt = 300
    """How often dv/dp is taken again."""


class RuleTuning(Schema):
    """The settings of `rule`. A margin is how far the worst filtered voltage lies inside the band."""

    filter_s: _Seconds = 3.0
    """The time constant of the filter. At 1 it passes each reading as it is."""
    margin_pu: Annotated[float, Field(ge=-0.05, le=0.05)] = 0.0
    """The margin to keep. Below 0, shallow violations are let be."""
    slack_pu: NonNegativeFloat = 0.003
    """How much more margin it takes to raise a batch size for throughput."""
    emergency_pu: NonNegativeFloat = 0.004
    """How much less margin makes all deployments step at once."""
    cooldown_s: _Seconds = 5.0
    """The time from any step to the next that restores the margin."""
    raise_cooldown_s: _Seconds = 15.0
    """The time from any step to the next that is for throughput."""
    emergency_cooldown_s: _Seconds = 2.0
    """The time from any step to the next of all at once."""


class Tuned(Schema):
    """The settings of the baselines that are tuned for each system."""

    rule: RuleTuning = Field(default_factory=RuleTuning)
    ofo: OfoTuning = Field(default_factory=OfoTuning)
    """The gains in which `ofo-tuned` differs from `ofo`. Those left out are the system's `ofo`."""
