"""From a routine's source to machine code for the CPU.

The source becomes LLVM instructions directly, as one intrinsic of Numba's, which then optimises,
caches and calls it, and supplies the elementary functions. Numba's own front end has no vectors,
and takes several times as long.
"""
