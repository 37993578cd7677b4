// The functions of cpu_runtime.h that a CPU kernel calls.
#pragma once

struct Runtime {
    void (*draw_tile)(const Stream*, u64 path, u32 group, int rows, Real* z);
    void (*fill_tile)(const void* nets, int layout, const Stream*, u64 path, int rows, Real* z);
    void (*add_block)(const Scalar* y, int outputs, int paths, i64 block, bool last, double* shifted,
                      double* stack);
};
