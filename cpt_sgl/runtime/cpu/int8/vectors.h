// Helpers for AVX2 vectors of eight floats.
//
// Every kernel computes a token with the same operations in the same order, whatever else is in
// the batch. That matters with int8: a difference in the last digit can change how a value is
// rounded, and later layers blow that up to the whole error of quantisation.
#pragma once

#include <immintrin.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <vector>

constexpr int64_t LANES = 8;
// Below this many values, waking the other threads takes longer than the work.
constexpr int64_t WORTH_THREADS = 1 << 14;

inline __m256 load(const float* from) { return _mm256_loadu_ps(from); }
inline void store(float* to, __m256 values) { _mm256_storeu_ps(to, values); }
inline __m256 splat(float value) { return _mm256_set1_ps(value); }
inline int64_t groups_of(int64_t size, int64_t count) { return (count + size - 1) / size; }

inline float sum_of(__m256 values) {
    __m128 half = _mm256_castps256_ps128(values) + _mm256_extractf128_ps(values, 1);
    half += _mm_movehl_ps(half, half);
    return half[0] + half[1];
}

inline float largest_of(__m256 values) {
    __m128 half = _mm_max_ps(_mm256_castps256_ps128(values), _mm256_extractf128_ps(values, 1));
    half = _mm_max_ps(half, _mm_movehl_ps(half, half));
    return std::max(half[0], half[1]);
}

// e^x = 2^n e^r with |r| <= ln(2) / 2, and a Taylor series for e^r. Very small results become 0,
// since arithmetic on subnormal numbers is slow.
inline __m256 exponential(__m256 x) {
    const __m256 is_tiny = _mm256_cmp_ps(x, splat(-60), _CMP_LT_OQ);
    x = _mm256_min_ps(splat(80), x);
    const __m256 n = _mm256_round_ps(x * splat(1.44269504f), _MM_FROUND_TO_NEAREST_INT);
    // ln(2) in two parts, the first of which has an exact product with n.
    __m256 r = _mm256_fnmadd_ps(n, splat(0.693359375f), x);
    r = _mm256_fnmadd_ps(n, splat(-2.12194440e-4f), r);
    __m256 series = splat(1.0f / 720);
    for (float coefficient : {1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1.0f, 1.0f}) {
        series = _mm256_fmadd_ps(series, r, splat(coefficient));
    }
    const __m256i exponent = _mm256_add_epi32(_mm256_cvtps_epi32(n), _mm256_set1_epi32(127));
    const __m256 power = _mm256_castsi256_ps(_mm256_slli_epi32(exponent, 23));
    return _mm256_andnot_ps(is_tiny, series * power);
}
