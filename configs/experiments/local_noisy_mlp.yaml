# local_mlp.yaml with noise on the digits, so that the held-out loss is steady. For 2 CPU ranks.
recipe:
  task: mlp
  noise: 1
  steps: 400
  batch: 64
  optimizer: adamw
  learning_rate: 3e-3
  weight_decay: 0.01
  evaluate_every: 400
  held_out: 8000
seeds: [0, 1, 2]
# The outer rate and momentum are the best for exact DiLoCo that `make local-tuning` finds.
local: {period: 20, outer_lr: 1.3, outer_momentum: 0}
methods:
  exact: {kind: uncompressed, local: {}}
  ECASQ 2 bits: {kind: ecasq, bits: 2, local: {}}
  ECASQ 1 bit: {kind: ecasq, bits: 1, local: {}}
  QSGD 8 bits: {kind: qsgd, bits: 8, local: {}}
  QSGD 4 bits: {kind: qsgd, bits: 4, local: {}}
