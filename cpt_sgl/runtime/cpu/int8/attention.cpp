// Attention over SGLang's KV pool, for prefills, decode steps and trees of drafts alike.
//
// Each token goes through its context in fixed blocks of positions, with a running softmax. A batch
// advances block by block, so KV that several tokens share is read from memory once.
#include <omp.h>

#include "vectors.h"

namespace {

constexpr int64_t POSITIONS = 32;  // In a block.
constexpr int64_t HEADS = 4;       // Query heads that are computed together.
constexpr int64_t MOST_TOKENS = 64;  // That advance together; their state has to stay in the cache.
constexpr int64_t CACHE_LINE = 64;

// Its twin in kernels.py explains the fields.
struct Attention {
    const float* queries;
    float* outputs;
    const char* keys;
    const char* values;
    const int32_t* table;
    const int64_t* rows;
    const int64_t* lengths;
    const int64_t* tail_starts;
    const int32_t* tails;
    int64_t tokens, query_stride, table_stride, tail_stride, kv_heads, group, size, value_bytes;
    double scale;
};

// Lists the slots that a token sees in the block from `start` on, and returns their number.
int64_t find_slots(const Attention& a, int64_t token, int64_t start, int32_t* slots) {
    const int64_t count = std::clamp<int64_t>(a.lengths[token] - start, 0, POSITIONS);
    const int64_t in_table = std::clamp<int64_t>(a.tail_starts[token] - start, 0, count);
    std::copy_n(a.table + a.rows[token] * a.table_stride + start, in_table, slots);
    for (int64_t at = in_table; at < count; ++at) {
        slots[at] = a.tails[token * a.tail_stride + start + at - a.tail_starts[token]];
    }
    return count;
}

// One block of one KV head, copied out of the pool as float32.
class Block {
  public:
    std::vector<float> keys, values;

    Block(const Attention& attention, int64_t kv_head)
        : keys(POSITIONS * attention.size), values(keys), a(attention), head(kv_head) {
        std::fill_n(held, POSITIONS, -1);
    }

    // Copies only the slots that the previous token did not need too.
    void hold(const int32_t* slots, int64_t count) {
        if (std::equal(slots, slots + count, held)) return;
        for (int64_t at = 0; at < count; ++at) {
            if (held[at] == slots[at]) continue;
            held[at] = slots[at];
            widen(a.keys + offset(slots[at]), &keys[at * a.size]);
            widen(a.values + offset(slots[at]), &values[at * a.size]);
        }
    }

    // Slots are scattered over the pool, so the processor cannot guess the next.
    void prefetch(int32_t slot) const {
        for (int64_t at = 0; at < a.size * a.value_bytes; at += CACHE_LINE) {
            __builtin_prefetch(a.keys + offset(slot) + at, 0, 2);
            __builtin_prefetch(a.values + offset(slot) + at, 0, 2);
        }
    }

    bool holds(int64_t at, int32_t slot) const { return held[at] == slot; }

  private:
    const Attention& a;
    const int64_t head;
    int32_t held[POSITIONS];

    int64_t offset(int64_t slot) const { return (slot * a.kv_heads + head) * a.size * a.value_bytes; }

    void widen(const char* from, float* to) const {
        const int64_t size = a.size;
        if (a.value_bytes == sizeof(float)) {
            std::memcpy(to, from, size * sizeof(float));
            return;
        }
        // A bfloat16 is the upper half of a float32.
        const __m128i* halves = reinterpret_cast<const __m128i*>(from);
        for (int64_t at = 0; at < size; at += LANES) {
            const __m256i wide = _mm256_cvtepu16_epi32(_mm_loadu_si128(halves++));
            store(to + at, _mm256_castsi256_ps(_mm256_slli_epi32(wide, 16)));
        }
    }
};

// The running softmax of up to HEADS query heads. Each vector holds them twice over.
struct Softmax {
    __m256 largest = splat(-INFINITY), sum = splat(0);
};

inline __m256 swap_halves(__m256 x) { return _mm256_permute2f128_ps(x, x, 1); }

// Returns the products of the queries with two keys, as [key, head].
template <int COUNT>
inline __m256 score(const float* queries, const float* keys, int64_t size) {
    __m256 first[HEADS] = {}, second[HEADS] = {};
    for (int64_t at = 0; at < size; at += LANES) {
        const __m256 key = load(keys + at), next_key = load(keys + size + at);
#pragma GCC unroll 4
        for (int head = 0; head < COUNT; ++head) {
            __m256 query = load(queries + head * size + at);
            // Keeps the compiler from loading it twice.
            asm("" : "+x"(query));
            first[head] = _mm256_fmadd_ps(query, key, first[head]);
            second[head] = _mm256_fmadd_ps(query, next_key, second[head]);
        }
    }
    const auto by_head = [](const __m256* sums) {
        return _mm256_hadd_ps(_mm256_hadd_ps(sums[0], sums[1]), _mm256_hadd_ps(sums[2], sums[3]));
    };
    const __m256 x = by_head(first), y = by_head(second);
    return _mm256_permute2f128_ps(x, y, 0x20) + _mm256_permute2f128_ps(x, y, 0x31);
}

// outputs = kept * outputs + weights [count, HEADS] times values.
template <int COUNT>
inline void weigh(
    const float* weights, const float* values, int64_t count, int64_t size, const float* kept,
    float* outputs
) {
    for (int64_t at = 0; at < size; at += 2 * LANES) {
        __m256 low[COUNT], high[COUNT];
#pragma GCC unroll 4
        for (int head = 0; head < COUNT; ++head) {
            low[head] = load(outputs + head * size + at) * splat(kept[head]);
            high[head] = load(outputs + head * size + at + LANES) * splat(kept[head]);
        }
        for (int64_t key = 0; key < count; ++key) {
            const float* value = values + key * size + at;
            const __m256 first = load(value), second = load(value + LANES);
#pragma GCC unroll 4
            for (int head = 0; head < COUNT; ++head) {
                const __m256 weight = splat(weights[key * HEADS + head]);
                low[head] = _mm256_fmadd_ps(weight, first, low[head]);
                high[head] = _mm256_fmadd_ps(weight, second, high[head]);
            }
        }
#pragma GCC unroll 4
        for (int head = 0; head < COUNT; ++head) {
            store(outputs + head * size + at, low[head]);
            store(outputs + head * size + at + LANES, high[head]);
        }
    }
}

// The slots that the next token will need. Fetching them is spread over this token's arithmetic.
struct Upcoming {
    int32_t slots[POSITIONS];
    int64_t count = 0;
};

template <int COUNT>
void attend_to_block(
    const Attention& a, const Block& block, int64_t count, const Upcoming& upcoming,
    const float* queries, Softmax& softmax, float* outputs
) {
    float weights[POSITIONS * HEADS], kept[LANES];
    const int64_t size = a.size, paired = groups_of(2, count) * 2;
    for (int64_t key = 0; key < paired; key += 2) {
        for (int64_t at = key; at < std::min(key + 2, upcoming.count); ++at) {
            if (!block.holds(at, upcoming.slots[at])) block.prefetch(upcoming.slots[at]);
        }
        const __m256 scores = score<COUNT>(queries, &block.keys[key * size], size);
        store(weights + key * HEADS, scores * splat(a.scale));
    }
    std::fill(weights + count * HEADS, weights + paired * HEADS, -INFINITY);
    __m256 largest = softmax.largest;
    for (int64_t at = 0; at < paired * HEADS; at += LANES) {
        largest = _mm256_max_ps(largest, load(weights + at));
    }
    largest = _mm256_max_ps(largest, swap_halves(largest));
    __m256 sum = splat(0);
    for (int64_t at = 0; at < paired * HEADS; at += LANES) {
        store(weights + at, exponential(load(weights + at) - largest));
        sum += load(weights + at);
    }
    store(kept, exponential(softmax.largest - largest));
    softmax = {largest, softmax.sum * load(kept) + (sum + swap_halves(sum))};
    weigh<COUNT>(weights, block.values.data(), count, size, kept, outputs);
}

constexpr decltype(&attend_to_block<1>) BY_HEAD_COUNT[] = {
    nullptr, attend_to_block<1>, attend_to_block<2>, attend_to_block<3>, attend_to_block<4>
};

// Attends with the tokens from `first` to `end`, for the query heads of one KV head.
void attend_together(const Attention& a, int64_t first, int64_t end, int64_t kv_head) {
    const int64_t parts = groups_of(HEADS, a.group), width = a.group * a.size;
    const int64_t longest = *std::max_element(a.lengths + first, a.lengths + end);
    std::vector<Softmax> softmaxes((end - first) * parts);
    // In the batch's own arrays, the tokens lie so far apart that they would evict each other.
    std::vector<float> queries((end - first) * width), outputs(queries.size());
    for (int64_t token = first; token < end; ++token) {
        const float* from = a.queries + token * a.query_stride + kv_head * width;
        std::copy_n(from, width, &queries[(token - first) * width]);
    }
    Block block(a, kv_head);
    Upcoming upcoming;
    upcoming.count = find_slots(a, first, 0, upcoming.slots);
    for (int64_t start = 0; start < longest; start += POSITIONS) {
        for (int64_t token = first; token < end; ++token) {
            const int64_t count = upcoming.count;
            block.hold(upcoming.slots, count);
            upcoming.count = token + 1 < end
                                 ? find_slots(a, token + 1, start, upcoming.slots)
                                 : find_slots(a, first, start + POSITIONS, upcoming.slots);
            for (int64_t part = 0; count && part < parts; ++part) {
                const int64_t at = (token - first) * width + part * HEADS * a.size;
                BY_HEAD_COUNT[std::min(HEADS, a.group - part * HEADS)](
                    a, block, count, upcoming, &queries[at],
                    softmaxes[(token - first) * parts + part], &outputs[at]
                );
            }
        }
    }
    for (int64_t token = first; token < end; ++token) {
        for (int64_t head = 0; head < a.group; ++head) {
            const float sum = softmaxes[(token - first) * parts + head / HEADS].sum[head % HEADS];
            const float* from = &outputs[(token - first) * width + head * a.size];
            float* to = a.outputs + (token * a.kv_heads + kv_head) * width + head * a.size;
            for (int64_t at = 0; at < a.size; ++at) to[at] = from[at] / sum;
        }
    }
}

}  // namespace

extern "C" void attend(const Attention* attention) {
    const Attention& a = *attention;
    // A batch is split further only where threads would have nothing to do.
    const int64_t least_teams = groups_of(a.kv_heads, omp_get_max_threads());
    const int64_t team = std::clamp<int64_t>(groups_of(least_teams, a.tokens), 1, MOST_TOKENS);
    const int64_t teams = groups_of(team, a.tokens);
#pragma omp parallel for schedule(dynamic)
    for (int64_t job = 0; job < teams * a.kv_heads; ++job) {
        const int64_t first = job / a.kv_heads * team;
        attend_together(a, first, std::min(first + team, a.tokens), job % a.kv_heads);
    }
}
