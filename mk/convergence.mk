EXPERIMENTS := configs/experiments
CONVERGENCE = $(PYTHON) -m torch.distributed.run --standalone --nproc-per-node $(1) -m benchmarks.convergence

.PHONY: convergence convergence-link

convergence: $(EXTRAS) ## train three models with each compressor (an hour on 2 cores; resumes if stopped)
	$(call CONVERGENCE,2) $(patsubst %,$(EXPERIMENTS)/%.yaml,gpt cnn distilgpt2 gpt_ablations)
	$(call CONVERGENCE,4) $(EXPERIMENTS)/gpt_4_ranks.yaml

convergence-link: $(EXTRAS) ## time to the uncompressed loss, and ecasq bench, at 1 Gbit/s (needs root)
	$(PYTHON) -m benchmarks.convergence.link benchmarks.convergence $(EXPERIMENTS)/gpt_link.yaml
	$(PYTHON) -m benchmarks.convergence.link ecasq_comm bench
