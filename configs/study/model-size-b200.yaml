# How the size of the model sets the room to help, on B200s.
name: model-size-b200
deployments:
  - {label: Qwen3 8B, profile: Qwen3-8B-B200x1, itl_target_ms: 50}
  - {label: Qwen3 32B, profile: Qwen3-32B-B200x1, itl_target_ms: 50}
  - {label: Qwen3 30B-A3B, profile: Qwen3-30B-A3B-Instruct-2507-B200x1, itl_target_ms: 50}
  - {label: GPT-OSS 120B, profile: gpt-oss-120b-B200x2, itl_target_ms: 50}
  - {label: Qwen3 235B, profile: Qwen3-235B-A22B-Instruct-2507-B200x8, itl_target_ms: 100}
