"""Calls inside a transformation of JAX or `torch.func`, whose arrays hide their values.

Nothing can be checked there, so the library's own solvers factor every matrix. No step may depend
on a value, which is why these calls share no code with the others.
"""
