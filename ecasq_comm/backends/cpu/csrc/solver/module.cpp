#include <nanobind/nanobind.h>

NB_MODULE(_solver, m) { m.doc() = "Native solver kernels."; }
