class RawKernel:
    pass
