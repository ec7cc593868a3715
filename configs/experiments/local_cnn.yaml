# DiLoCo with the recipe of cnn.yaml. For 2 CPU ranks.
recipe:
  task: cnn
  steps: 250
  batch: 64
  optimizer: sgd
  learning_rate: 0.03
  weight_decay: 5e-4
  evaluate_every: 100
  held_out: 1000
seeds: [0, 1, 2]
# The outer rate and momentum are the best for exact DiLoCo that `make local-tuning` finds.
local: {period: 10, outer_lr: 1.0, outer_momentum: 0}
methods:
  exact: {kind: uncompressed, local: {}}
  ECASQ 2 bits: {kind: ecasq, bits: 2, local: {}}
  ECASQ 1 bit: {kind: ecasq, bits: 1, local: {}}
  QSGD 8 bits: {kind: qsgd, bits: 8, local: {}}
  QSGD 4 bits: {kind: qsgd, bits: 4, local: {}}
