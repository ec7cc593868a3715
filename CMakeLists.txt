cmake_minimum_required(VERSION 3.18)
project(ecasq_comm LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
option(ECASQ_WERROR "Treat compiler warnings as errors" OFF)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_STRIP_TRAILING_WHITESPACE OUTPUT_VARIABLE nanobind_ROOT)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# A fused multiply-add rounds differently from torch's separate operations, and the back ends must
# agree bit for bit, so contraction is off everywhere.
function(ecasq_add_module name)
  nanobind_add_module(${name} NOMINSIZE NB_SUPPRESS_WARNINGS ${ARGN})
  target_compile_options(${name} PRIVATE -Wall -Wextra -ffp-contract=off -fno-math-errno
                                         $<$<BOOL:${ECASQ_WERROR}>:-Werror>)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  # The module goes into the Python package that holds its csrc folder.
  file(RELATIVE_PATH sources ${PROJECT_SOURCE_DIR} ${CMAKE_CURRENT_SOURCE_DIR})
  string(REGEX REPLACE "/csrc.*" "" package ${sources})
  install(TARGETS ${name} LIBRARY DESTINATION ${package})
endfunction()

add_subdirectory(ecasq_comm/backends/cpu/csrc/codec)
add_subdirectory(ecasq_comm/solver/csrc)
