# For a link so slow that 4 bits a value still leave the step waiting for it.
bits: 2.0
warmup_steps: 20
