LOCAL_TASKS = $(patsubst %,$(EXPERIMENTS)/local_%.yaml,gpt lstm noisy_mlp mlp)

.PHONY: local-tuning local-convergence local-link torchft-faults

local-tuning: $(EXTRAS) ## find exact DiLoCo's best outer rate and momentum on four tasks
	$(call CONVERGENCE,2).tuning $(LOCAL_TASKS)

local-convergence: $(EXTRAS) ## DiLoCo with each compressor on four tasks (resumes if stopped)
	$(call CONVERGENCE,2) $(LOCAL_TASKS)

local-link: $(EXTRAS) ## DiLoCo and DDP across 20 Mbit/s: time spent computing, and to a loss (needs root)
	$(PYTHON) -m benchmarks.convergence.link --gbits 0.02 --burst 5000 benchmarks.convergence $(EXPERIMENTS)/local_link.yaml

torchft-faults: $(EXTRAS) ## kill one of three torchft replicas 20 times, under DiLoCo and under DDP
	ECASQ_KILLS=20 $(PYTHON) -m pytest -rP --show-capture=stdout tests/hooks/test_torchft_faults.py
