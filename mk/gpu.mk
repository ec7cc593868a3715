.PHONY: gpu kernels

gpu: $(EXTRAS) ## on a machine with GPUs: the tests on CUDA and NCCL, then the benchmark
	$(PYTHON) -m benchmarks.gpu --check
	$(PYTHON) -m pytest tests/backends/triton tests/exchange tests/hooks -k "cuda or nccl"
	$(PYTHON) -m torch.distributed.run --standalone --nproc-per-node gpu -m benchmarks.gpu

kernels: $(EXTRAS) ## compile every Triton kernel for three GPUs: registers, spills, shared memory
	$(PYTHON) -m benchmarks.kernels
