RUNS ?= 10000000

.PHONY: bench-codec bench-quality fuzz

bench-codec: $(EXTRAS) ## the codec's speed beside a copy, a bf16 cast, EDEN and htscodecs
	$(PYTHON) -m pip install -q --no-deps srrcomp
	$(PYTHON) -m benchmarks.codec $(ARGS)

bench-quality: $(EXTRAS) ## the codec's error on real gradients, against a tuned lattice
	$(PYTHON) -m benchmarks.quality $(ARGS)

fuzz: $(EXTRAS) ## fuzz the native decoder under ASan and UBSan (needs clang and cmake; RUNS=10000000)
	cmake -S tests/fuzz -B build/fuzz -G Ninja -DCMAKE_CXX_COMPILER=clang++
	cmake --build build/fuzz
	$(PYTHON) -m tests.fuzz.seeds build/fuzz/corpus
	cd build/fuzz && ASAN_OPTIONS=malloc_context_size=0:quarantine_size_mb=4 \
		./fuzz_decoder corpus -detect_leaks=0 -entropic=0 -runs=$(RUNS) -max_len=2048 \
		-verbosity=0 -print_final_stats=1
