# For ecasq_comm.hooks.fsdp.register(model, "configs/fsdp2.yaml"); docs/options.md has every option.
bits: 4
warmup_steps: 0 # backward passes that stay exact
