ecasq_add_module(_codec module.cpp)
