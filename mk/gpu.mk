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
# Triton 3.4 brings no linker for AMD's GPUs. Debian's lld-19 serves, and its lld 14 does not.
TRITON_HIP_LLD_PATH ?= $(shell command -v ld.lld-19 || command -v ld.lld)

kernels: $(TRITONS:%=build/triton-%) | $(BASE) ## compile every kernel for three GPUs with each of TRITONS, and fail at a spill
	for each in $^; do TRITON_HIP_LLD_PATH=$(TRITON_HIP_LLD_PATH) PYTHONPATH=$$each \
		$(PYTHON) -m benchmarks.kernels $(ARGS) || status=1; done; exit $$status

build/triton-%: | $(BASE)
	$(PYTHON) -m pip install -q --no-deps --target $@ triton==$*
