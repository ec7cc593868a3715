# Adds the codec, less its Python bindings, to a target. Only the kernels get vector flags, so the
# result runs on any processor of its architecture.
set(ECASQ_CODEC_DIR ${CMAKE_CURRENT_LIST_DIR})

function(ecasq_add_codec target)
  set(dir ${ECASQ_CODEC_DIR})
  foreach(name histograms solver levels rice_modes rice_group rice_encoder rice_reader rice_decoder rans_tables
               rans_encoder rans_decoder kernels/portable)
    target_sources(${target} PRIVATE ${dir}/${name}.cpp)
  endforeach()
  target_include_directories(${target} PRIVATE ${dir})
  if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
    set(avx2 -mavx2 -mbmi -mbmi2 -mf16c -mfma -mpopcnt)
    target_sources(${target} PRIVATE ${dir}/kernels/avx2.cpp ${dir}/kernels/avx512.cpp)
    target_compile_definitions(${target} PRIVATE ECASQ_X86)
    set_source_files_properties(${dir}/kernels/avx2.cpp PROPERTIES COMPILE_OPTIONS "${avx2}")
    set_source_files_properties(${dir}/kernels/avx512.cpp PROPERTIES COMPILE_OPTIONS
                                "${avx2};-mavx512f;-mavx512bw;-mavx512dq;-mavx512vl")
  endif()
endfunction()
