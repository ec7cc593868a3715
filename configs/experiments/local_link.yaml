# The GPT of gpt.yaml across 20 Mbit/s, where a round in bf16 takes about as long as its local steps.
# For 2 CPU ranks. Extra steps at the last learning rate let each method reach the baseline's loss.
recipe:
  task: gpt
  steps: 300
  extra_steps: 30
  batch: 16
  context: 64
  optimizer: adamw
  learning_rate: 3e-3
  rate_floor: 0.1
  weight_decay: 0.01
  clip: 1
  evaluate_every: 30
  held_out: 128
local: {period: 15, outer_lr: 0.7, outer_momentum: 0.5}
methods:
  DiLoCo bf16: {kind: bf16, local: {}}
  DiLoCo 2 bits: {kind: ecasq, bits: 2, local: {}}
  DiLoCo 1 bit: {kind: ecasq, bits: 1, local: {}}
  DiLoCo 2 bits, delay 3: {kind: ecasq, bits: 2, local: {delay: 3}}
  DDP 2 bits: {kind: ecasq, bits: 2, coder: rans}
  DDP 1 bit: {kind: ecasq, bits: 1}
