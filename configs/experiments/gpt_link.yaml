# A GPT of 3.3 M parameters with so small a batch that, at 1 Gbit/s, its step waits for the link.
# For 2 CPU ranks. Extra steps at the last learning rate let each method reach the baseline's loss.
recipe:
  task: gpt
  architecture: {layers: 4, width: 256}
  steps: 160
  extra_steps: 20
  batch: 4
  context: 24
  optimizer: adamw
  learning_rate: 1e-3
  rate_floor: 0.2
  weight_decay: 0.01
  clip: 1
  evaluate_every: 20
  held_out: 192
seeds: [0, 1, 2]
methods:
  uncompressed: {kind: uncompressed}
  fp16: {kind: fp16}
  ECASQ 4 bits: {kind: ecasq, bits: 4}
  ECASQ 2 bits: {kind: ecasq, bits: 2}
  PowerSGD rank 4: {kind: powersgd, rank: 4}
