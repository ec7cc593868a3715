# DiLoCo with an LSTM of 0.15 M parameters on the bytes of Python's own library. For 2 CPU ranks.
recipe:
  task: lstm
  steps: 300
  batch: 16
  context: 32
  optimizer: adamw
  learning_rate: 1e-2
  weight_decay: 0.01
  clip: 1
  evaluate_every: 300
  held_out: 512
seeds: [0, 1, 2]
# The outer rate and momentum are the best for exact DiLoCo that `make local-tuning` finds.
local: {period: 20, outer_lr: 0.7, outer_momentum: 0.5}
methods:
  exact: {kind: uncompressed, local: {}}
  ECASQ 2 bits: {kind: ecasq, bits: 2, local: {}}
  ECASQ 1 bit: {kind: ecasq, bits: 1, local: {}}
  QSGD 8 bits: {kind: qsgd, bits: 8, local: {}}
  QSGD 4 bits: {kind: qsgd, bits: 4, local: {}}
