.PHONY: bench-link bench-exchanges bench-counts soak

bench-link: $(EXTRAS) ## time the hook against its rivals across a shaped link (needs root)
	$(PYTHON) -m benchmarks.link
	$(PYTHON) -m benchmarks.link --parts training --tokens 2048 --gbits 0.1 1 --results results/link-2048

bench-exchanges: $(EXTRAS) ## bytes, error and codec work of each exchange, on 2 to 1,024 ranks
	$(PYTHON) -m benchmarks.exchanges

bench-counts: $(EXTRAS) ## launches, host time and memory of each exchange on a GPU, counted without one
	$(PYTHON) -m benchmarks.counts

soak: $(EXTRAS) ## 5,000 steps in every exchange: memory, threads, files and replicas must hold
	$(PYTHON) -m benchmarks.soak
