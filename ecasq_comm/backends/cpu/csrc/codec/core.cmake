# Adds the codec, less its Python bindings, to a target. Only the kernels get vector flags, so the
# result runs on any processor of its architecture.
set(ECASQ_CODEC_DIR ${CMAKE_CURRENT_LIST_DIR})

function(ecasq_add_codec target)
  set(dir ${ECASQ_CODEC_DIR})
  target_sources(${target} PRIVATE ${dir}/survey.cpp ${dir}/tables.cpp ${dir}/encoder.cpp
                                   ${dir}/decoder.cpp ${dir}/kernels/portable.cpp)
  target_include_directories(${target} PRIVATE ${dir})
  if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
    set(avx2 -mavx2 -mbmi -mbmi2 -mf16c -mpopcnt)
    target_sources(${target} PRIVATE ${dir}/kernels/avx2.cpp ${dir}/kernels/avx512.cpp)
    target_compile_definitions(${target} PRIVATE ECASQ_X86)
    set_source_files_properties(${dir}/kernels/avx2.cpp PROPERTIES COMPILE_OPTIONS "${avx2}")
    set_source_files_properties(${dir}/kernels/avx512.cpp PROPERTIES COMPILE_OPTIONS
                                "${avx2};-mavx512f;-mavx512bw;-mavx512dq;-mavx512vl")
  endif()
endfunction()
