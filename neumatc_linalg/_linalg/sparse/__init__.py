"""Factorisations of sparse matrices. `choice.py` says which library takes one."""
