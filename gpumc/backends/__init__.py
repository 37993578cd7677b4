"""The three ways to run a program: CUDA, CPU lanes and NumPy."""
