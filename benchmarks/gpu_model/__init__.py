"""What a JAX computation would cost on a GPU, by the account of XLA's CUDA compiler."""
