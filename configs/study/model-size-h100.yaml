# How the size of the model sets the room to help, on H100s.
name: model-size-h100
deployments:
  - {label: Qwen3 8B, profile: Qwen3-8B-H100x1, itl_target_ms: 50}
  - {label: Qwen3 32B, profile: Qwen3-32B-H100x1, itl_target_ms: 50}
  - {label: GPT-OSS 120B, profile: gpt-oss-120b-H100x2, itl_target_ms: 50}
  - {label: Qwen3 235B, profile: Qwen3-235B-A22B-Instruct-2507-H100x8, itl_target_ms: 100}
  - {label: Llama 70B, profile: Llama-3.1-70B-Instruct-H100x4, itl_target_ms: 100}
  - {label: Llama 405B FP8, profile: Llama-3.1-405B-Instruct-FP8-H100x8, itl_target_ms: 120}
