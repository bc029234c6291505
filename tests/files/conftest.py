import numpy as np
import pytest

from g2g_env.files.series import read_series


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "pv.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        times_s, values = read_series(tmp_path / "pv.csv", **options)
        assert times_s.dtype == values.dtype == np.float64
        return times_s.tolist(), values.tolist()

    return read
