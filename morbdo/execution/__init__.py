"""Where pointwise functions run: external programs, the evaluation cache and workers."""
