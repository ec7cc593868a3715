# ResNet-50 from scratch under DDP, 90 epochs of ImageNet, for 8 GPUs.
# NOT YET RUN ON GPUS: the tests run it shrunk on a CPU. docs/convergence.md has the launch lines.
recipe:
  task: resnet50
  data: data/imagenet  # train/CLASS/FILE and val/CLASS/FILE
  image_size: 224
  steps: 112600
  batch: 1024
  precision: bf16
  optimizer: sgd
  learning_rate: 0.4
  weight_decay: 1e-4
  evaluate_every: 2500
  held_out: 50000
seeds: [0]
checkpoint_every: 2500
loader_workers: 8
methods:
  uncompressed: {kind: uncompressed}
  ECASQ 4 bits: {kind: ecasq, bits: 4}
  ECASQ 2 bits: {kind: ecasq, bits: 2}
  ECASQ 1 bit: {kind: ecasq, bits: 1}
  fp16: {kind: fp16}
  PowerSGD rank 4: {kind: powersgd, rank: 4}
  QSGD 4 bits: {kind: qsgd, bits: 4}
  QSGD 2 bits: {kind: qsgd, bits: 2}
