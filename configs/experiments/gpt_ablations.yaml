# The recipe of gpt.yaml at 2 bits, with one part of the codec turned off at a time. For 2 CPU ranks.
recipe:
  task: gpt
  steps: 300
  batch: 16
  context: 64
  optimizer: adamw
  learning_rate: 3e-3
  weight_decay: 0.01
  clip: 1
  evaluate_every: 50
  held_out: 256
seeds: [0, 1, 2]
methods:
  ECASQ 2 bits: {kind: ecasq, bits: 2}
  search at every step: {kind: ecasq, bits: 2, cache_lambda: false}
  no time-sharing: {kind: ecasq, bits: 2, time_sharing: false}
  no refinement: {kind: ecasq, bits: 2, refine: false}
  no paired rounding: {kind: ecasq, bits: 2, paired_rounding: false}
