# Qwen3 235B in BF16 against FP8. Each FP8 deployment runs as many replicas as its BF16 twin.
name: precision
deployments:
  - label: Instruct H100 BF16
    profile: Qwen3-235B-A22B-Instruct-2507-H100x8
    itl_target_ms: 100
  - label: Instruct H100 FP8
    profile: Qwen3-235B-A22B-Instruct-2507-FP8-H100x8
    itl_target_ms: 100
    replicas_like: Instruct H100 BF16
  - label: Thinking H100 BF16
    profile: Qwen3-235B-A22B-Thinking-2507-H100x8
    itl_target_ms: 100
  - label: Thinking H100 FP8
    profile: Qwen3-235B-A22B-Thinking-2507-FP8-H100x8
    itl_target_ms: 100
    replicas_like: Thinking H100 BF16
  - label: Thinking B200 BF16
    profile: Qwen3-235B-A22B-Thinking-2507-B200x4
    itl_target_ms: 100
  - label: Thinking B200 FP8
    profile: Qwen3-235B-A22B-Thinking-2507-FP8-B200x4
    itl_target_ms: 100
    replicas_like: Thinking B200 BF16
