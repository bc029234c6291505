# One model on two generations of GPU.
name: hardware
deployments:
  - {label: Qwen3 8B on H100, profile: Qwen3-8B-H100x1, itl_target_ms: 50}
  - {label: Qwen3 8B on B200, profile: Qwen3-8B-B200x1, itl_target_ms: 50}
  - {label: Qwen3 32B on H100, profile: Qwen3-32B-H100x1, itl_target_ms: 50}
  - {label: Qwen3 32B on B200, profile: Qwen3-32B-B200x1, itl_target_ms: 50}
