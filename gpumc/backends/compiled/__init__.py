"""The back ends that compile the rendered C++: cpu and cuda."""
