.PHONY: gpu gpu-run kernels

# In an environment of its own, so that the Triton under test is the one that came with torch.
gpu: ## on a machine with GPUs: the tests on CUDA and NCCL, then the benchmark
	$(MAKE) VENV=build/venv-gpu gpu-run

gpu-run: $(BASE)
	$(PYTHON) -m benchmarks.gpu --check
	grep -v '^triton' requirements-dev.txt | $(PYTHON) -m pip install -q -r /dev/stdin
	$(PYTHON) -m pytest tests/backends/triton tests/exchange tests/hooks -k "cuda or nccl"
	$(PYTHON) -m torch.distributed.run --standalone --nproc-per-node gpu -m benchmarks.gpu

TRITONS ?= 3.4.0 3.7.1 3.9.0

kernels: $(TRITONS:%=build/triton-%) | $(BASE) ## compile every kernel for three GPUs with each of TRITONS, and fail at a spill
	for each in $^; do PYTHONPATH=$$each $(PYTHON) -m benchmarks.kernels $(ARGS) || exit; done

build/triton-%: | $(BASE)
	$(PYTHON) -m pip install -q --no-deps --target $@ triton==$*
