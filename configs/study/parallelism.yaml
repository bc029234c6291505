# One model on fewer or more GPUs to a replica.
name: parallelism
deployments:
  - {label: GPT-OSS 120B on 1 B200, profile: gpt-oss-120b-B200x1, itl_target_ms: 50}
  - {label: GPT-OSS 120B on 2 B200, profile: gpt-oss-120b-B200x2, itl_target_ms: 50}
  - {label: Qwen3 235B on 4 B200, profile: Qwen3-235B-A22B-Thinking-2507-B200x4, itl_target_ms: 100}
  - {label: Qwen3 235B on 8 B200, profile: Qwen3-235B-A22B-Thinking-2507-B200x8, itl_target_ms: 100}
  - {label: Qwen3 30B-A3B on 1 H100, profile: Qwen3-30B-A3B-Instruct-2507-H100x1, itl_target_ms: 100}
  - {label: Qwen3 30B-A3B on 2 H100, profile: Qwen3-30B-A3B-Instruct-2507-H100x2, itl_target_ms: 100}
