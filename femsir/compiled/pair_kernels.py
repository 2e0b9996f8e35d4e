from femsir.compiled.kernels.pairs import PairKernel  # noqa: F401  TRANSITIONAL
