"""The kernels written again on arrays: the numpy back end, and draws on any array module."""
