import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    folder = os.environ.get("G2G_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("G2G_TEST_DATA does not name the folder of reference data")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("G2G_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


TWO_SITES = """\
feeder: ieee13
datacenters:
  - {bus: 675, base_kw: 700, gpus: 1400, replicas: {Llama-3.1-8B: 600, Llama-3.1-70B: 100}}
  - {bus: 633, base_kw: 700, gpus: 800, replicas: {Llama-3.1-8B: 500}}
pv_kw: {675: 600}
load_kw: {680: 900}
storage:
  - {bus: 671, power_kw: 300, energy_kwh: 4, efficiency: 0.81}
ignore_buses: [650, rg60]
"""


@pytest.fixture
def two_sites(tmp_path):
    """A system file with a small battery, and a model that both sites serve."""
    path = tmp_path / "two_sites.yaml"
    path.write_text(TWO_SITES)
    return path
