.PHONY: bench-frameworks versions

bench-frameworks: $(EXTRAS) ## bits sent and loss under DeepSpeed, FSDP and the trainers, against stock
	$(PYTHON) -m pytest tests/hooks -k bytes_fall_and_the_loss_holds -vs 2>&1 \
		| grep -oE '^tests/hooks/[^ ]+|bits sent .*|[0-9]+ (passed|failed).*'

versions: $(EXTRAS) ## the adapters' tests on old and new torch and DeepSpeed (20 GB; ARGS="--row oldest")
	$(PYTHON) -m tests.hooks.versions $(ARGS)
