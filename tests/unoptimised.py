"""XLA's flags for compiling in under half the time. Running this module prints them.

They suit tests of huge programs that run once, where what is tested is the program that JAX traces
and not its machine code.
"""

from jaxcnd._jax.internals import QUICK_COMPILATION

_OPTIONS = {"xla_backend_optimization_level": 0} | (QUICK_COMPILATION or {})
FLAGS = " ".join(f"--{name}={value}".lower() for name, value in _OPTIONS.items())

if __name__ == "__main__":
    print(FLAGS)
