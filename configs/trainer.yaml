# For ecasq_comm.hooks.transformers.register(trainer, "configs/trainer.yaml");
# docs/options.md has every option.
bits: 4
exchange: auto
