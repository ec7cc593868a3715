# DiLoCo with a GPT of 0.27 M parameters on the bytes of Python's own library. For 2 CPU ranks.
recipe:
  task: gpt
  architecture: {layers: 2, width: 96}
  steps: 300
  batch: 16
  context: 32
  optimizer: adamw
  learning_rate: 3e-3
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
  exact, streaming: {kind: uncompressed, local: {fragments: 2, delay: 2}}
  ECASQ 2 bits, streaming: {kind: ecasq, bits: 2, local: {fragments: 2, delay: 2}}
