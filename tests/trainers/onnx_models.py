"""Small ONNX models, written without a trainer."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper


def model_of(nodes, inputs, outputs, **tensors):
    """`inputs` maps names to shapes."""
    graph = helper.make_graph(
        nodes,
        "policy",
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in inputs.items()],
        [helper.make_empty_tensor_value_info(name) for name in outputs],
        [numpy_helper.from_array(np.asarray(value, np.float32), name) for name, value in tensors.items()],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def constant(action, entries=60, worlds="worlds"):
    """Always the same action, for observations of this many entries."""
    nodes = [helper.make_node("Gemm", ["obs", "weights", "bias"], ["out"])]
    weights = np.zeros((entries, len(action)))
    return model_of(nodes, {"obs": [worlds, entries]}, ["out"], weights=weights, bias=action)


def counting(entries=60):
    """Down at an episode's first step, hold at its second, and up from then on."""
    nodes = [
        helper.make_node("Min", ["steps", "two"], ["action"]),
        helper.make_node("Add", ["steps", "one"], ["next_steps"]),
    ]
    inputs = {"observation": ["worlds", entries], "steps": ["worlds", 5]}
    return model_of(nodes, inputs, ["next_steps", "action"], one=1, two=2)
