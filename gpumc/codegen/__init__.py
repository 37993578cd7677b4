"""From a graph to a flat program, to C++, and to a library on the CPU."""
