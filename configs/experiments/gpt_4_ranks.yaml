# The recipe of gpt.yaml with each exchange; two_hop quantizes twice. For 4 CPU ranks.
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
  all_gather 2 bits: {kind: ecasq, bits: 2, exchange: all_gather}
  two_hop 2 bits: {kind: ecasq, bits: 2, exchange: two_hop}
  two_hop 4 bits: {kind: ecasq, bits: 4, exchange: two_hop}
