# Fine-tuning all 82 M parameters of distilgpt2 on Python's own library. For 2 ranks.
recipe:
  task: language_model
  model: distilbert/distilgpt2
  pretrained: true
  steps: 100
  batch: 4
  context: 32
  optimizer: adamw
  learning_rate: 2e-4
  weight_decay: 0.01
  clip: 1
  evaluate_every: 100
  held_out: 512
seeds: [0, 1, 2]
methods:
  uncompressed: {kind: uncompressed}
  ECASQ 4 bits: {kind: ecasq, bits: 4}
  ECASQ 2 bits: {kind: ecasq, bits: 2}
