// The layers between the products. torch's versions may round a token differently, depending on
// where in the batch the threads divide the work.
#include "vectors.h"

// RMSNorm of x [rows, width]. A `residual` is first added to x, and that sum is written to `sum`.
extern "C" void normalise(
    const float* x, const float* residual, const float* weight, int64_t rows, int64_t width,
    double epsilon, float* sum, float* normal
) {
#pragma omp parallel for if (rows * width > WORTH_THREADS)
    for (int64_t row = 0; row < rows; ++row) {
        const int64_t start = row * width;
        const float* values = x + start;
        if (residual) {
            for (int64_t at = start; at < start + width; ++at) sum[at] = x[at] + residual[at];
            values = sum + start;
        }
        __m256 squares = splat(0);
        for (int64_t at = 0; at < width; at += LANES) {
            squares = _mm256_fmadd_ps(load(values + at), load(values + at), squares);
        }
        const float factor = 1 / std::sqrt(sum_of(squares) / width + epsilon);
        for (int64_t at = 0; at < width; ++at) normal[start + at] = values[at] * factor * weight[at];
    }
}

// SwiGLU. Each row of x holds `width` gates and then `width` values.
extern "C" void gate(const float* x, int64_t rows, int64_t width, float* gated) {
#pragma omp parallel for if (rows * width > WORTH_THREADS)
    for (int64_t row = 0; row < rows; ++row) {
        for (int64_t at = 0; at < width; at += LANES) {
            const __m256 gates = load(x + 2 * row * width + at);
            const __m256 values = load(x + (2 * row + 1) * width + at);
            store(gated + row * width + at, gates / (splat(1) + exponential(-gates)) * values);
        }
    }
}

// RoPE, in place. Each position's row of `angles` holds its cosines and then its sines.
extern "C" void turn(
    float* x, int64_t tokens, int64_t stride, int64_t heads, int64_t size, const int64_t* positions,
    const float* angles
) {
    const int64_t half = size / 2;
#pragma omp parallel for if (tokens * heads * size > WORTH_THREADS)
    for (int64_t token = 0; token < tokens; ++token) {
        const float* angle = angles + positions[token] * size;
        for (int64_t head = 0; head < heads; ++head) {
            float* pairs = x + token * stride + head * size;
            for (int64_t at = 0; at < half; at += LANES) {
                const __m256 cos = load(angle + at), sin = load(angle + half + at);
                const __m256 first = load(pairs + at), second = load(pairs + half + at);
                store(pairs + at, first * cos - second * sin);
                store(pairs + half + at, second * cos + first * sin);
            }
        }
    }
}
