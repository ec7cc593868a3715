ecasq_add_module(_solver module.cpp approximate.cpp optimal.cpp move.cpp)
