ecasq_add_module(_solver module.cpp)
