# Every option, at its default. docs/options.md describes them.
#   state = ECASQState.from_config("configs/ddp.yaml")
bits: 4.0              # per value, all bytes of a frame included; 0.5 to 8
seed: 0                # the same on every rank
coder: auto            # auto, rice or rans
weight_bits: null      # for ZeRO and FSDP2; null gathers weights exactly
backend: auto          # auto, reference, cpu or triton
exchange: auto         # auto, all_gather, two_hop or hierarchical
warmup_steps: 0        # so many first steps are sent uncompressed
ranks_per_node: null   # for the hierarchical exchange; null detects it
paired_rounding: true
time_sharing: true
refine: true
cache_lambda: true
