# `make dist` builds with conda-forge's GCC against glibc 2.17 where micromamba is on the path, and
# else with this system's compiler. auditwheel tags the wheel with the oldest glibc that it can use.
DIST_TOOLS := build/dist-tools
OLD_GLIBC := $(if $(shell command -v micromamba),build/old-glibc)
CONDA_PLATFORM = linux-$(patsubst x86_64,64,$(shell uname -m))
OLD_GLIBC_CXX = $(abspath $(OLD_GLIBC))/bin/$(shell uname -m)-conda-linux-gnu-g++

.PHONY: dist package api

dist: $(DIST_TOOLS)/.done $(OLD_GLIBC:=/.done) ## build a source archive and a manylinux wheel into dist/
	rm -rf dist build/dist
	$(if $(OLD_GLIBC),CXX=$(OLD_GLIBC_CXX)) \
		LDFLAGS="-static-libstdc++ -static-libgcc -Wl,--exclude-libs,ALL" \
		$(DIST_TOOLS)/bin/python -m build --outdir build/dist
	PATH=$(abspath $(DIST_TOOLS))/bin:$$PATH auditwheel repair --wheel-dir dist build/dist/*.whl
	cp build/dist/*.tar.gz dist

package: $(EXTRAS) $(if $(FROM),,dist) ## use that wheel with no compiler on the path (FROM=git: an install from a git URL)
	$(PYTHON) tests/package/check.py $(if $(FROM),git+file://$(CURDIR),dist/*.whl)

api: ## generate docs/api.md from the docstrings
	$(BASE_PYTHON) tools/api_page.py > docs/api.md

$(DIST_TOOLS)/.done:
	$(BASE_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q auditwheel build patchelf
	@touch $@

# As it comes, this compiler writes its own folder into each module's search path for libraries.
build/old-glibc/.done:
	micromamba create -qy -p $(abspath $(@D)) --override-channels -c conda-forge \
		gxx_impl_$(CONDA_PLATFORM)=12 sysroot_$(CONDA_PLATFORM)=2.17
	sed -i 's/%{!static:-rpath [^}]*}//' $(@D)/lib/gcc/*/*/specs
	@touch $@
