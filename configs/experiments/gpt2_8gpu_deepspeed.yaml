# GPT-2 (124 M parameters) from scratch under DeepSpeed, for 8 GPUs of 40 GB or more.
# NOT YET RUN ON GPUS: the tests run it shrunk on a CPU. docs/convergence.md has the launch lines.
recipe:
  framework: deepspeed
  zero_stage: 2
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
