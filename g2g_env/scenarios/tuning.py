"""The baselines' settings in a system file."""

from pydantic import PositiveFloat

from g2g_env.files.yaml_files import Schema


class OfoTuning(Schema):
    """The settings of OFO that depend on the feeder."""

    rho_v: PositiveFloat = 1.0
    delta_p_kw: PositiveFloat = 50.0


class Tuned(Schema):
    """The settings of the baselines that are tuned for each system."""
