# A GPT of 6.6 M parameters with so small a batch that, at 1 Gbit/s, its step waits for the link.
# For 2 CPU ranks. Extra steps at the last learning rate let each method reach the baseline's loss.
recipe:
  task: gpt
  architecture: {layers: 2, width: 512}
  steps: 80
  extra_steps: 8
  batch: 2
  context: 24
  optimizer: adamw
  learning_rate: 6e-4
  rate_floor: 0.2
  weight_decay: 0.01
  clip: 1
  evaluate_every: 20
  held_out: 96
seeds: [0, 1, 2]
methods:
  uncompressed: {kind: uncompressed}
  fp16: {kind: fp16}
  bf16: {kind: bf16}
  ECASQ 4 bits: {kind: ecasq, bits: 4}
  ECASQ 2 bits: {kind: ecasq, bits: 2}
  PowerSGD rank 4: {kind: powersgd, rank: 4}
