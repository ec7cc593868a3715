# GPT-2 (124 M parameters) from scratch under DDP, for 8 GPUs of 40 GB or more.
# NOT YET RUN ON GPUS: the tests run it shrunk on a CPU. docs/convergence.md has the launch lines.
recipe:
  task: language_model
  model: openai-community/gpt2
  pretrained: false
  data: data/corpus.txt  # plain text, 500 MB or so; each rank tokenizes it at the start
  steps: 20000
  batch: 128
  context: 1024
  precision: bf16
  optimizer: adamw
  learning_rate: 6e-4
  weight_decay: 0.1
  clip: 1
  evaluate_every: 500
  held_out: 1024
seeds: [0, 1, 2]
checkpoint_every: 1000
methods:
  uncompressed: {kind: uncompressed}
  ECASQ 4 bits: {kind: ecasq, bits: 4}
  ECASQ 2 bits: {kind: ecasq, bits: 2}
  ECASQ 1 bit: {kind: ecasq, bits: 1}
  fp16: {kind: fp16}
  PowerSGD rank 4: {kind: powersgd, rank: 4}
  QSGD 4 bits: {kind: qsgd, bits: 4}
  QSGD 2 bits: {kind: qsgd, bits: 2}
