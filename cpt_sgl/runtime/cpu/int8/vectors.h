// Helpers for vectors: of eight floats as in AVX2, and wider ones.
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
constexpr int64_t CACHE_LINE = 64;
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

// The inner loops use the processor's widest vectors. A wide vector is one or two vectors of LANES
// side by side, and each of those is computed as it would be alone, so the width changes no bit.
#if defined(__AVX512VNNI__)
using Wide = __m512;
inline Wide wide_splat(float value) { return _mm512_set1_ps(value); }
inline Wide multiply_add(Wide x, Wide y, Wide sum) { return _mm512_fmadd_ps(x, y, sum); }
inline Wide repeat(const float* from) { return _mm512_broadcast_f32x8(load(from)); }
// The second vector lies `stride` floats after the first.
inline Wide gather(const float* from, int64_t stride) {
    return _mm512_insertf32x8(_mm512_castps256_ps512(load(from)), load(from + stride), 1);
}
inline void scatter(float* to, int64_t stride, Wide values) {
    store(to, _mm512_castps512_ps256(values));
    store(to + stride, _mm512_extractf32x8_ps(values, 1));
}
// Adds neighbouring values, within each four.
inline Wide add_pairs(Wide x, Wide y) {
    return _mm512_shuffle_ps(x, y, 0x88) + _mm512_shuffle_ps(x, y, 0xDD);
}
// Adds neighbouring fours, first those of x.
inline Wide add_fours(Wide x, Wide y) {
    return _mm512_shuffle_f32x4(x, y, 0x88) + _mm512_shuffle_f32x4(x, y, 0xDD);
}
#else
using Wide = __m256;
inline Wide wide_splat(float value) { return splat(value); }
inline Wide multiply_add(Wide x, Wide y, Wide sum) { return _mm256_fmadd_ps(x, y, sum); }
inline Wide repeat(const float* from) { return load(from); }
inline Wide gather(const float* from, int64_t) { return load(from); }
inline void scatter(float* to, int64_t, Wide values) { store(to, values); }
inline Wide add_pairs(Wide x, Wide y) { return _mm256_hadd_ps(x, y); }
inline Wide add_fours(Wide x, Wide y) {
    return _mm256_permute2f128_ps(x, y, 0x20) + _mm256_permute2f128_ps(x, y, 0x31);
}
#endif

constexpr int64_t WIDE_LANES = sizeof(Wide) / sizeof(float), SIDE_BY_SIDE = WIDE_LANES / LANES;
using WideInts = int32_t __attribute__((vector_size(sizeof(Wide))));

template <typename Vector>
inline Vector load_wide(const void* from) {
    Vector values;
    std::memcpy(&values, from, sizeof(values));
    return values;
}
inline void store_wide(float* to, Wide values) { std::memcpy(to, &values, sizeof(values)); }
