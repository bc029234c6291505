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
