"""The evaluation of the ECASQ paper, one module a study."""
