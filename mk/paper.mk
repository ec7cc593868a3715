.PHONY: paper bench-solver

paper: $(EXTRAS) ## reproduce the ECASQ paper's evaluation, with tables and plots (about 3 minutes)
	$(PYTHON) -m benchmarks.paper

bench-solver: $(BASE) ## the solver's speed against a sort, and its growth in time and memory
	$(PYTHON) -m benchmarks.solver
