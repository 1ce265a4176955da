// Products of float32 activations with int8 weights.
//
// Weights have a scale for each output, and activations one for each group of a token's inputs.
// Both are first turned by the same Hadamard rotation. That leaves their product as it is, and
// spreads an outlier over its block, so that the other values keep their precision.
#include "vectors.h"

namespace {

constexpr int64_t BLOCK = 128;  // Inputs that are rotated together.
constexpr int64_t GROUP = 64;   // Inputs whose products are summed as integers.
constexpr int64_t TILE = 16;    // Outputs that are computed together.
constexpr int64_t QUAD = 4;     // Inputs that one lane of an integer product sums.
constexpr int64_t PARTS = TILE / WIDE_LANES;  // Vectors in a tile.
constexpr int64_t ROWS_AT_ONCE = 8 / PARTS;   // Eight sums keep the multipliers busy.
constexpr int64_t ROWS_PER_PASS = 64;
constexpr int64_t GROUP_BYTES = GROUP * TILE;
constexpr int64_t PREFETCH_DISTANCE = 4 * GROUP_BYTES;
// Weights are stored as unsigned bytes around this.
constexpr int WEIGHT_ZERO = 128;

// AVX2 is twice as fast if it sums in 16 bits. It then keeps two sums for a group: one half has the
// first two inputs of each quad, and the other half the last two. These limits rule out an overflow.
// VNNI needs neither, and keeps both so that it gives the same numbers.
struct Limits {
    // One instruction adds two products, and 2 * 255 * 64 just fits.
    float value;
    // Of a half. By Cauchy-Schwarz its sum is at most 252 * 130, which just fits.
    float norm;
};
constexpr Limits WEIGHT_LIMITS = {127, 252}, INPUT_LIMITS = {64, 130};
// Rounding 32 values lengthens them by less than this.
constexpr float ROUNDING = 3;

struct InputGroup {
    int8_t values[GROUP];
    float scale;
    // Cancels what WEIGHT_ZERO adds to the sums.
    int32_t offset;
};

// Fixed random signs. Without them, the rotation would pile a block's mean up in one value.
struct Signs {
    float values[BLOCK];
    constexpr Signs() : values() {
        uint32_t state = 1;
        for (float& value : values) {
            state = state * 1664525u + 1013904223u;
            value = state >> 31 ? -1.0f : 1.0f;
        }
    }
};
constexpr Signs SIGNS;

// Rotates up to BLOCK values, padded with zeros. It also lengthens them by the root of BLOCK.
void rotate(const float* from, int64_t count, float* to) {
    if (count < BLOCK) {
        std::fill(std::copy_n(from, count, to), to + BLOCK, 0.0f);
        from = to;
    }
    __m256 parts[BLOCK / LANES];
    for (int64_t at = 0; at < BLOCK; at += LANES) {
        __m256 x = load(from + at) * load(SIGNS.values + at);
        x = x * _mm256_setr_ps(1, -1, 1, -1, 1, -1, 1, -1) + _mm256_permute_ps(x, 0xB1);
        x = x * _mm256_setr_ps(1, 1, -1, -1, 1, 1, -1, -1) + _mm256_permute_ps(x, 0x4E);
        x = x * _mm256_setr_ps(1, 1, 1, 1, -1, -1, -1, -1) + _mm256_permute2f128_ps(x, x, 1);
        parts[at / LANES] = x;
    }
#pragma GCC unroll 4
    for (int distance = 1; distance < BLOCK / LANES; distance *= 2) {
#pragma GCC unroll 16
        for (int at = 0; at < BLOCK / LANES; ++at) {
            if (at & distance) continue;
            const __m256 first = parts[at], second = parts[at + distance];
            parts[at] = first + second;
            parts[at + distance] = first - second;
        }
    }
    for (int64_t at = 0; at < BLOCK; at += LANES) store(to + at, parts[at / LANES]);
}

// Returns the smallest scale under which a group keeps the limits.
float scale_for(const float* group, Limits limits) {
    __m256 largest = splat(0), squares = splat(0);
    for (int64_t at = 0; at < GROUP; at += LANES) {
        const __m256 x = load(group + at);
        largest = _mm256_max_ps(largest, _mm256_andnot_ps(splat(-0.0f), x));
        squares = _mm256_fmadd_ps(x, x, squares);
    }
    const float first = sum_of(_mm256_blend_ps(squares, splat(0), 0xCC));
    const float second = sum_of(_mm256_blend_ps(squares, splat(0), 0x33));
    const float norm = std::sqrt(std::max(first, second));
    // The floor keeps the squares above from vanishing, and the scale's inverse finite.
    return std::max({norm / (limits.norm - ROUNDING), largest_of(largest) / limits.value, 1e-18f});
}

struct Halves {
    int32_t first, second;
};

// Rounds a group to signed bytes, and returns the sum of each half.
Halves round_to_bytes(const float* from, float scale, int8_t* to) {
    __m128i sums = _mm_setzero_si128();
    for (int64_t at = 0; at < GROUP; at += LANES) {
        const __m256i whole = _mm256_cvtps_epi32(load(from + at) * splat(1 / scale));
        const __m128i low = _mm256_castsi256_si128(whole), high = _mm256_extracti128_si256(whole, 1);
        const __m128i words = _mm_packs_epi32(low, high);
        _mm_storel_epi64(reinterpret_cast<__m128i*>(to + at), _mm_packs_epi16(words, words));
        sums = _mm_add_epi32(sums, _mm_add_epi32(low, high));
    }
    sums = _mm_hadd_epi32(sums, sums);
    return {_mm_extract_epi32(sums, 0), _mm_extract_epi32(sums, 1)};
}

// Each lane of `sums` belongs to one output. `add_products` adds a quad's products to it, and
// `whole_sums` gives it as one integer.
#if defined(__AVX512VNNI__) || defined(__AVXVNNI__)
inline int32_t offset_for(Halves sums) { return -WEIGHT_ZERO * (sums.first + sums.second); }
inline WideInts whole_sums(WideInts sums) { return sums; }
inline WideInts add_products(WideInts sums, WideInts weights, WideInts inputs) {
#if defined(__AVX512VNNI__)
    return WideInts(_mm512_dpbusd_epi32(__m512i(sums), __m512i(weights), __m512i(inputs)));
#else
    return WideInts(_mm256_dpbusd_avx_epi32(__m256i(sums), __m256i(weights), __m256i(inputs)));
#endif
}
#else
// On the way the 16-bit sums may wrap around, which does no harm to a result that fits.
inline int32_t offset_for(Halves sums) {
    const uint16_t first = -WEIGHT_ZERO * sums.first, second = -WEIGHT_ZERO * sums.second;
    return uint32_t{second} << 16 | first;
}
inline WideInts whole_sums(WideInts sums) {
    return WideInts(_mm256_madd_epi16(__m256i(sums), _mm256_set1_epi16(1)));
}
inline WideInts add_products(WideInts sums, WideInts weights, WideInts inputs) {
    const __m256i products = _mm256_maddubs_epi16(__m256i(weights), __m256i(inputs));
    sums = WideInts(_mm256_add_epi16(__m256i(sums), products));
    // Keeps the compiler from reordering the additions, for which it has too few registers.
    asm("" : "+x"(sums));
    return sums;
}
#endif

// Quantises one block of a token. Its groups go to `to`, `stride` apart.
void quantise(const float* from, int64_t count, InputGroup* to, int64_t stride) {
    float rotated[BLOCK];
    rotate(from, count, rotated);
    for (int64_t at = 0; at < BLOCK; at += GROUP, to += stride) {
        to->scale = scale_for(rotated + at, INPUT_LIMITS);
        to->offset = offset_for(round_to_bytes(rotated + at, to->scale, to->values));
    }
}

// Adds one group's part to a tile of outputs, for ROWS tokens.
template <int ROWS, bool PREFETCHES>
inline void multiply(const uint8_t* weights, const InputGroup* inputs, float* totals) {
    WideInts sums[ROWS * PARTS];
#pragma GCC unroll 8
    for (int sum = 0; sum < ROWS * PARTS; ++sum) sums[sum] = WideInts{} + inputs[sum / PARTS].offset;
#pragma GCC unroll 16
    for (int64_t at = 0; at < GROUP; at += QUAD) {
        static_assert(QUAD * TILE == CACHE_LINE);
        const uint8_t* line = weights + at * TILE;
        if (PREFETCHES) __builtin_prefetch(line + PREFETCH_DISTANCE);
#pragma GCC unroll 8
        for (int sum = 0; sum < ROWS * PARTS; ++sum) {
            int32_t quad;
            std::memcpy(&quad, inputs[sum / PARTS].values + at, QUAD);
            const auto part = load_wide<WideInts>(line + sum % PARTS * sizeof(WideInts));
            sums[sum] = add_products(sums[sum], part, WideInts{} + quad);
        }
    }
#pragma GCC unroll 8
    for (int sum = 0; sum < ROWS * PARTS; ++sum) {
        float* total = totals + sum * WIDE_LANES;
        const Wide whole = __builtin_convertvector(whole_sums(sums[sum]), Wide);
        const Wide scale = wide_splat(inputs[sum / PARTS].scale);
        store_wide(total, multiply_add(whole, scale, load_wide<Wide>(total)));
    }
}

// The same for up to ROWS tokens. It also fetches the weights to come.
template <int ROWS>
inline void multiply_first(
    int64_t rows, const uint8_t* weights, const InputGroup* inputs, float* totals
) {
    if (rows == ROWS) return multiply<ROWS, true>(weights, inputs, totals);
    if constexpr (ROWS > 1) multiply_first<ROWS - 1>(rows, weights, inputs, totals);
}

// Computes one tile of outputs. `inputs` is [groups, rows] and `totals` is [rows, TILE].
void multiply_tile(
    const uint8_t* weights, const InputGroup* inputs, int64_t groups, int64_t rows, float* totals
) {
    std::fill_n(totals, rows * TILE, 0.0f);
    // The first rows are those that do not fill a call.
    const int64_t first_rows = (rows - 1) % ROWS_AT_ONCE + 1;
    for (int64_t group = 0; group < groups; ++group, weights += GROUP_BYTES, inputs += rows) {
        multiply_first<ROWS_AT_ONCE>(first_rows, weights, inputs, totals);
        for (int64_t row = first_rows; row < rows; row += ROWS_AT_ONCE) {
            // Keeps the compiler from copying the weights out before this loop.
            asm("" : "+r"(weights));
            multiply<ROWS_AT_ONCE, false>(weights, inputs + row, totals + row * TILE);
        }
    }
}

}  // namespace

extern "C" int64_t packed_bytes(int64_t outputs, int64_t width) {
    return groups_of(TILE, outputs) * groups_of(BLOCK, width) * BLOCK * TILE;
}

// Quantises `weights` [outputs, width] into `packed`, which is laid out as
// [tiles, inputs / QUAD, TILE, QUAD] so that a product reads it from start to end.
extern "C" void pack(
    const float* weights, int64_t outputs, int64_t width, uint8_t* packed, float* scales
) {
    const int64_t padded = groups_of(BLOCK, width) * BLOCK;
#pragma omp parallel
    {
        std::vector<float> rotated(padded);
        std::vector<int8_t> bytes(padded);
#pragma omp for
        for (int64_t output = 0; output < outputs; ++output) {
            for (int64_t at = 0; at < padded; at += BLOCK) {
                rotate(weights + output * width + at, width - at, &rotated[at]);
            }
            float scale = 0;
            for (int64_t at = 0; at < padded; at += GROUP) {
                scale = std::max(scale, scale_for(&rotated[at], WEIGHT_LIMITS));
            }
            for (int64_t at = 0; at < padded; at += GROUP) {
                round_to_bytes(&rotated[at], scale, &bytes[at]);
            }
            // The rotations of weights and inputs together lengthen their product by BLOCK.
            scales[output] = scale / BLOCK;
            uint8_t* to = packed + output / TILE * TILE * padded + output % TILE * QUAD;
            for (int64_t at = 0; at < padded; at += QUAD, to += TILE * QUAD) {
                for (int64_t i = 0; i < QUAD; ++i) to[i] = bytes[at + i] + WEIGHT_ZERO;
            }
        }
    }
}

// y [tokens, outputs] = x [tokens, width] times the transposed weights.
extern "C" void linear(
    const float* x, int64_t tokens, int64_t width, const uint8_t* packed, const float* scales,
    int64_t outputs, float* y
) {
    const int64_t blocks = groups_of(BLOCK, width), tiles = groups_of(TILE, outputs);
    const int64_t groups = blocks * BLOCK / GROUP;
    std::vector<InputGroup> inputs(groups * std::min(tokens, ROWS_PER_PASS));
#pragma omp parallel if (outputs * width > WORTH_THREADS)
    for (int64_t first = 0; first < tokens; first += ROWS_PER_PASS) {
        const int64_t rows = std::min(ROWS_PER_PASS, tokens - first);
#pragma omp for
        for (int64_t at = 0; at < blocks * rows; ++at) {
            const int64_t start = at / rows * BLOCK, token = first + at % rows;
            InputGroup* to = &inputs[start / GROUP * rows + at % rows];
            quantise(x + token * width + start, width - start, to, rows);
        }
        // A thread whose core is busy with another program takes fewer tiles.
#pragma omp for schedule(guided)
        for (int64_t tile = 0; tile < tiles; ++tile) {
            alignas(CACHE_LINE) float totals[ROWS_PER_PASS * TILE];
            const uint8_t* weights = packed + tile * groups * GROUP_BYTES;
            multiply_tile(weights, inputs.data(), groups, rows, totals);
            const int64_t start = tile * TILE, count = std::min(TILE, outputs - start);
            for (int64_t row = 0; row < rows; ++row) {
                float* to = y + (first + row) * outputs + start;
                for (int64_t i = 0; i < count; ++i) {
                    to[i] = totals[row * TILE + i] * scales[start + i];
                }
            }
        }
    }
}
