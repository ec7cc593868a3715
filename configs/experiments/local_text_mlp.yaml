# DiLoCo with an MLP of 0.21 M parameters and momentum SGD, on Python's library. For 2 CPU ranks.
recipe:
  task: text_mlp
  steps: 300
  batch: 16
  context: 32
  optimizer: sgd
  learning_rate: 0.3
  weight_decay: 1e-4
  clip: 1
  evaluate_every: 100
  held_out: 1024
seeds: [0, 1, 2]
# The outer rate and momentum are the best for exact DiLoCo that `make local-tuning` finds.
local: {period: 20, outer_lr: 0.7, outer_momentum: 0.5}
methods:
  exact: {kind: uncompressed, local: {}}
  ECASQ 2 bits: {kind: ecasq, bits: 2, local: {}}
  ECASQ 1 bit: {kind: ecasq, bits: 1, local: {}}
  QSGD 8 bits: {kind: qsgd, bits: 8, local: {}}
  QSGD 4 bits: {kind: qsgd, bits: 4, local: {}}
