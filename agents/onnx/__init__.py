"""Any trainer's model as an ONNX file that is evaluated, ranked and verified as data.

It needs the `onnx` extra. Running a file loads no torch.
"""

import os
from importlib.util import find_spec

from g2g_env.errors import InputError

if not (find_spec("onnx") and find_spec("onnxruntime")):
    raise InputError("ONNX policies need the onnx extra. In g2g-env's folder: pip install '.[onnx]'")
# ONNX Runtime otherwise reports its use over the network, from the moment that it is imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

from .export import export_onnx, export_sb3, export_torch
from .policy import OnnxPolicy

__all__ = ["OnnxPolicy", "export_onnx", "export_sb3", "export_torch"]
