include(core.cmake)
ecasq_add_module(_codec module.cpp)
ecasq_add_codec(_codec)
