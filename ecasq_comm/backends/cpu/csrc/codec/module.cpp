#include <nanobind/nanobind.h>

NB_MODULE(_codec, m) { m.doc() = "Native codec kernels."; }
