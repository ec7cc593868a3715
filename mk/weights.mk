WEIGHTS = $(PYTHON) -m torch.distributed.run --standalone --nproc-per-node 2 -m benchmarks.weights

.PHONY: test-weights bench-weights bench-weights-link convergence-weights

test-weights: $(EXTRAS) ## weight_bits under ZeRO on 2 x 2 ranks, which `make test` leaves out
	OMP_NUM_THREADS=1 $(PYTHON) -m pytest tests/hooks/weights_on_four_ranks.py

# With a fixed threshold glibc returns large blocks at once, and the peak is of live memory.
bench-weights: $(EXTRAS) ## bits sent and peak memory with weight_bits, under ZeRO and FSDP2
	$(WEIGHTS) bytes
	MALLOC_MMAP_THRESHOLD_=65536 $(WEIGHTS) memory

bench-weights-link: $(EXTRAS) ## a step with weight_bits against stock bf16, at 1 Gbit/s (needs root)
	$(PYTHON) -m benchmarks.convergence.link benchmarks.weights time

convergence-weights: $(EXTRAS) ## held-out loss against weight_bits (resumes if stopped)
	$(WEIGHTS) gpt
	$(WEIGHTS) pythia
