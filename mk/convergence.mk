EXPERIMENTS := configs/experiments
CONVERGENCE = $(PYTHON) -m torch.distributed.run --standalone --nproc-per-node $(1) -m benchmarks.convergence

.PHONY: convergence convergence-more convergence-link

convergence: $(EXTRAS) ## train a GPT and a CNN with each compressor (resumes if stopped)
	$(call CONVERGENCE,2) $(EXPERIMENTS)/gpt.yaml $(EXPERIMENTS)/cnn.yaml

convergence-more: $(EXTRAS) ## the ablations, four ranks, and fine-tuning distilgpt2 (hours on 2 cores)
	$(call CONVERGENCE,2) $(EXPERIMENTS)/gpt_ablations.yaml
	$(call CONVERGENCE,4) $(EXPERIMENTS)/gpt_4_ranks.yaml
	$(call CONVERGENCE,2) $(EXPERIMENTS)/distilgpt2.yaml

convergence-link: $(EXTRAS) ## time to the uncompressed loss, and ecasq bench, at 1 Gbit/s (needs root)
	$(PYTHON) -m benchmarks.convergence.link benchmarks.convergence $(EXPERIMENTS)/gpt_link.yaml
	$(PYTHON) -m benchmarks.convergence.link ecasq_comm bench
