# The real package on an emulated aarch64: Debian's Python and PyPI's torch for it, unpacked into
# build/arm, and our C++ cross-compiled. Needs Debian's qemu-user and g++-aarch64-linux-gnu.
ARM := $(abspath build/arm)
ARM_APT := apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1 \
	-o Dir::State=$(ARM)/apt -o Dir::State::status=/dev/null -o Dir::Cache=$(ARM)/apt

.PHONY: arm

arm: $(BASE) $(ARM)/python ## under qemu, ARM must give the bits of x86 (needs Debian: see mk/arm.mk)
	cmake -S . -B $(ARM)/cmake -DCMAKE_BUILD_TYPE=Release -DECASQ_WERROR=ON \
		-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
		-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DCMAKE_CXX_FLAGS="-Wno-psabi -idirafter $(ARM)/root/usr/include" \
		-DPython_EXECUTABLE=$(ARM)/python -DPython_INCLUDE_DIR=$$(echo $(ARM)/root/usr/include/python3.*) \
		--log-level=WARNING
	cmake --build $(ARM)/cmake
	cmake --install $(ARM)/cmake --prefix $(ARM)/site
	$(PYTHON) -m tests.package.arm $(ARM)/python

# torch 2.9.1 for aarch64 is a build without CUDA, and so a small download. pip would choose its
# dependencies by this machine's architecture, so the few that are needed are named.
$(ARM)/python: | $(TORCH)
	mkdir -p $(ARM)/apt/lists/partial $(ARM)/apt/archives/partial
	$(ARM_APT) update
	$(ARM_APT) install --download-only --no-install-recommends python3 libpython3-dev libstdc++6
	for package in $(ARM)/apt/archives/*.deb; do dpkg-deb -x $$package $(ARM)/root; done
	$(PYTHON) -m pip install -q --no-compile --no-deps --target $(ARM)/site --only-binary :all: \
		--python-version $$(readlink $(ARM)/root/usr/bin/python3 | sed s/python//) \
		--platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
		torch==2.9.1 typing-extensions numpy nanobind
	printf '#!/bin/sh\nPYTHONPATH=%s exec qemu-aarch64 -cpu neoverse-n1 -L %s %s "$$@"\n' \
		$(ARM)/site $(ARM)/root $(ARM)/root/usr/bin/python3 > $@
	chmod +x $@
