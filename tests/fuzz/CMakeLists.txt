cmake_minimum_required(VERSION 3.18)
project(ecasq_fuzz LANGUAGES CXX)
set(CMAKE_CXX_STANDARD 17)

include(../../ecasq_comm/backends/cpu/csrc/codec/core.cmake)
add_executable(fuzz_decoder decoder.cpp)
ecasq_add_codec(fuzz_decoder)
set(sanitizers -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all)
target_compile_options(fuzz_decoder PRIVATE -O2 -g -Wall -Wextra -Werror -ffp-contract=off
                                            ${sanitizers} -fno-sanitize-coverage=trace-cmp)
target_link_options(fuzz_decoder PRIVATE ${sanitizers})
