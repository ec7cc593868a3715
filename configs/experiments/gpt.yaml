# A GPT of 0.66 M parameters from scratch, on the bytes of Python's own library. For 2 CPU ranks.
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
  uncompressed: {kind: uncompressed}
  ECASQ 4 bits: {kind: ecasq, bits: 4}
  ECASQ 2 bits: {kind: ecasq, bits: 2}
  ECASQ 1 bit: {kind: ecasq, bits: 1}
  fp16: {kind: fp16}
  PowerSGD rank 4: {kind: powersgd, rank: 4}
  QSGD 4 bits: {kind: qsgd, bits: 4}
  QSGD 2 bits: {kind: qsgd, bits: 2}
