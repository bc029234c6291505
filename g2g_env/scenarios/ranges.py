"""The `generator` key of a system file."""

from typing import Annotated

from pydantic import AfterValidator, Field, NonNegativeFloat, NonNegativeInt

from g2g_env.files.yaml_files import Schema

Share = Annotated[float, Field(ge=0, le=1)]


def _ascending(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise ValueError(f"should be [low, high], but is {list(bounds)}")
    return bounds


Range = Annotated[tuple[NonNegativeFloat, NonNegativeFloat], AfterValidator(_ascending)]


class GeneratorRanges(Schema):
    """What the scenario generator draws from."""

    pv_scale: Range = (0.5, 2.0)
    load_scale: Range = (0.5, 2.0)
    replica_scale: Range = (1.0, 1.0)
    training_probability: Share = 0.0
    training_gpus: NonNegativeInt = 2400
