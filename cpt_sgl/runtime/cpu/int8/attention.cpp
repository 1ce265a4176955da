// Attention over SGLang's KV pool, for prefills, decode steps and trees of drafts alike.
//
// Each token goes through its context in fixed blocks of positions, with a running softmax. A batch
// advances block by block, so KV that several tokens share is read from memory once.
#include <omp.h>

#include "vectors.h"

namespace {

constexpr int64_t POSITIONS = 32;  // In a block.
constexpr int64_t HEADS = 4;       // Query heads that are computed together.
constexpr int64_t KEYS = 2 * SIDE_BY_SIDE;  // That are scored together.
constexpr int64_t SLOTS_AHEAD = 4;  // Whose KV is prefetched.
constexpr int64_t MOST_TOKENS = 64;  // That advance together; their state has to stay in the cache.

// kernels.py fills it in, and explains the fields.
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

// A range of tokens or of KV heads.
struct Span {
    int64_t first, count;
};

// One block of some KV heads, copied out of the pool into one place.
class Block {
  public:
    Block(const Attention& attention, Span kv_heads)
        : a(attention), heads(kv_heads), head_bytes(a.size * a.value_bytes),
          copies(2 * heads.count * POSITIONS * head_bytes) {
        std::fill_n(held, POSITIONS, -1);
    }

    // Copies only the slots that the previous token did not need too.
    void hold(const int32_t* slots, int64_t count) {
        if (std::equal(slots, slots + count, held)) return;
        for (int64_t at = 0; at < count; ++at) {
            if (held[at] == slots[at]) continue;
            held[at] = slots[at];
            // A decode's slots are scattered, so the processor cannot guess the next.
            if (at + SLOTS_AHEAD < count) prefetch(slots[at + SLOTS_AHEAD]);
            for (int64_t head = 0; head < heads.count; ++head) {
                const int64_t from = offset(slots[at]) + head * head_bytes;
                copy(a.keys + from, keys(head) + at * head_bytes);
                copy(a.values + from, values(head) + at * head_bytes);
            }
        }
    }

    char* keys(int64_t head) { return &copies[2 * head * POSITIONS * head_bytes]; }
    char* values(int64_t head) { return keys(head) + POSITIONS * head_bytes; }

  private:
    const Attention& a;
    const Span heads;
    const int64_t head_bytes;
    std::vector<char> copies;
    int32_t held[POSITIONS];

    int64_t offset(int64_t slot) const { return (slot * a.kv_heads + heads.first) * head_bytes; }

    void prefetch(int64_t slot) const {
        for (int64_t at = 0; at < heads.count * head_bytes; at += CACHE_LINE) {
            __builtin_prefetch(a.keys + offset(slot) + at);
            __builtin_prefetch(a.values + offset(slot) + at);
        }
    }

    void copy(const char* from, char* to) const {
        for (int64_t at = 0, end = head_bytes; at < end; at += sizeof(__m256)) {
            __m256 part = load(reinterpret_cast<const float*>(from + at));
            // Keeps the compiler from calling memcpy for these few bytes.
            asm("" : "+x"(part));
            store(reinterpret_cast<float*>(to + at), part);
        }
    }
};

// Sixteen cached values as float32. A wider vector also has the sixteen that lie `stride` later.
struct Sixteen {
    Wide first, second;
};

inline Sixteen read(const float* from, int64_t stride) {
    return {gather(from, stride), gather(from + LANES, stride)};
}

// A bfloat16 is the upper half of a float32. It is cheapest to take the even values first and the
// odd ones second, so queries and outputs are kept in that order too.
inline Sixteen read(const uint16_t* from, int64_t stride) {
    const auto pairs = WideInts(gather(reinterpret_cast<const float*>(from), stride / 2));
    return {Wide(pairs << 16), Wide(pairs & ~0xFFFF)};
}

// Returns where `read` puts a head's value.
template <typename Value>
inline int64_t place_of(int64_t at) {
    return sizeof(Value) == sizeof(float) ? at : at / 16 * 16 + at % 2 * LANES + at % 16 / 2;
}

// The running softmax of up to HEADS query heads. Each vector holds them twice over.
struct Softmax {
    __m256 largest = splat(-INFINITY), sum = splat(0);
};

inline __m256 swap_halves(__m256 x) { return _mm256_permute2f128_ps(x, x, 1); }

// Returns the products of the queries with KEYS keys, as [key, head].
template <int COUNT, typename Value>
inline Wide score(const float* queries, const Value* keys, int64_t size) {
    Wide first[HEADS] = {}, second[HEADS] = {};
    const auto add = [&](int64_t at, Wide key, Wide next_key) {
#pragma GCC unroll 4
        for (int head = 0; head < COUNT; ++head) {
            Wide query = repeat(queries + head * size + at);
            // Keeps the compiler from loading it twice.
            asm("" : "+v"(query));
            first[head] = multiply_add(query, key, first[head]);
            second[head] = multiply_add(query, next_key, second[head]);
        }
    };
    for (int64_t at = 0; at < size; at += 2 * LANES) {
        const Sixteen key = read(keys + at, size);
        const Sixteen next_key = read(keys + SIDE_BY_SIDE * size + at, size);
        add(at, key.first, next_key.first);
        add(at + LANES, key.second, next_key.second);
    }
    const auto by_head = [](const Wide* sums) {
        return add_pairs(add_pairs(sums[0], sums[1]), add_pairs(sums[2], sums[3]));
    };
    return add_fours(by_head(first), by_head(second));
}

// outputs = kept * outputs + weights [count, HEADS] times values.
template <int COUNT, typename Value>
inline void weigh(
    const float* weights, const Value* values, int64_t count, int64_t size, const float* kept,
    float* outputs
) {
    for (int64_t at = 0; at < size; at += 2 * WIDE_LANES) {
        // If only sixteen values are left, a wider vector computes them twice.
        const int64_t stride = at + 2 * LANES < size ? 2 * LANES : 0;
        Wide low[COUNT], high[COUNT];
#pragma GCC unroll 4
        for (int head = 0; head < COUNT; ++head) {
            const auto [first, second] = read(outputs + head * size + at, stride);
            low[head] = first * kept[head];
            high[head] = second * kept[head];
        }
        for (int64_t key = 0; key < count; ++key) {
            const auto [first, second] = read(values + key * size + at, stride);
#pragma GCC unroll 4
            for (int head = 0; head < COUNT; ++head) {
                const Wide weight = wide_splat(weights[key * HEADS + head]);
                low[head] = multiply_add(weight, first, low[head]);
                high[head] = multiply_add(weight, second, high[head]);
            }
        }
#pragma GCC unroll 4
        for (int head = 0; head < COUNT; ++head) {
            scatter(outputs + head * size + at, stride, low[head]);
            scatter(outputs + head * size + at + LANES, stride, high[head]);
        }
    }
}

template <int COUNT, typename Value>
void attend_to_block(
    const Attention& a, const Value* keys, const Value* values, int64_t count, const float* queries,
    Softmax& softmax, float* outputs
) {
    float weights[POSITIONS * HEADS], kept[LANES];
    const int64_t size = a.size, padded = groups_of(KEYS, count) * KEYS;
    for (int64_t key = 0; key < padded; key += KEYS) {
        const Wide scores = score<COUNT>(queries, keys + key * size, size);
        store_wide(weights + key * HEADS, scores * wide_splat(a.scale));
    }
    std::fill(weights + count * HEADS, weights + padded * HEADS, -INFINITY);
    __m256 largest = softmax.largest;
    for (int64_t at = 0; at < padded * HEADS; at += LANES) {
        largest = _mm256_max_ps(largest, load(weights + at));
    }
    largest = _mm256_max_ps(largest, swap_halves(largest));
    __m256 sum = splat(0);
    for (int64_t at = 0; at < padded * HEADS; at += LANES) {
        store(weights + at, exponential(load(weights + at) - largest));
        sum += load(weights + at);
    }
    store(kept, exponential(softmax.largest - largest));
    softmax = {largest, softmax.sum * load(kept) + (sum + swap_halves(sum))};
    weigh<COUNT>(weights, values, count, size, kept, outputs);
}

template <typename Value>
constexpr decltype(&attend_to_block<1, Value>) BY_HEAD_COUNT[] = {
    nullptr, attend_to_block<1>, attend_to_block<2>, attend_to_block<3>, attend_to_block<4>
};

// Attends with these tokens, for the query heads of these KV heads.
template <typename Value>
void attend_together(const Attention& a, Span tokens, Span heads) {
    // A state is that of one token and one KV head.
    const int64_t states = tokens.count * heads.count, width = a.group * a.size;
    const int64_t parts = groups_of(HEADS, a.group);
    const auto token_of = [&](int64_t state) { return tokens.first + state / heads.count; };
    const auto head_of = [&](int64_t state) { return heads.first + state % heads.count; };
    std::vector<Softmax> softmaxes(states * parts);
    // In the batch's own arrays, the tokens lie so far apart that they would evict each other.
    std::vector<float> queries(states * width), outputs(queries.size());
    for (int64_t state = 0; state < states; ++state) {
        const float* from = a.queries + token_of(state) * a.query_stride + head_of(state) * width;
        float* to = &queries[state * width];
        for (int64_t at = 0; at < width; ++at) to[place_of<Value>(at)] = from[at];
    }
    const int64_t* lengths = a.lengths + tokens.first;
    const int64_t longest = *std::max_element(lengths, lengths + tokens.count);
    Block block(a, heads);
    for (int64_t start = 0; start < longest; start += POSITIONS) {
        for (int64_t token = 0; token < tokens.count; ++token) {
            int32_t slots[POSITIONS];
            const int64_t count = find_slots(a, tokens.first + token, start, slots);
            block.hold(slots, count);
            for (int64_t head = 0; count && head < heads.count; ++head) {
                const Value* keys = reinterpret_cast<const Value*>(block.keys(head));
                const Value* values = reinterpret_cast<const Value*>(block.values(head));
                const int64_t state = token * heads.count + head;
                for (int64_t part = 0; part < parts; ++part) {
                    const int64_t at = state * width + part * HEADS * a.size;
                    BY_HEAD_COUNT<Value>[std::min(HEADS, a.group - part * HEADS)](
                        a, keys, values, count, &queries[at], softmaxes[state * parts + part],
                        &outputs[at]
                    );
                }
            }
        }
    }
    for (int64_t state = 0; state < states; ++state) {
        for (int64_t head = 0; head < a.group; ++head) {
            const float sum = softmaxes[state * parts + head / HEADS].sum[head % HEADS];
            const float* from = &outputs[state * width + head * a.size];
            float* to = a.outputs + (token_of(state) * a.kv_heads + head_of(state)) * width;
            for (int64_t at = 0; at < a.size; ++at) {
                to[head * a.size + at] = from[place_of<Value>(at)] / sum;
            }
        }
    }
}

}  // namespace

extern "C" void attend(const Attention* attention) {
    const Attention& a = *attention;
    const int64_t threads = omp_get_max_threads();
    // Decoding waits for memory, which is faster for a slot's heads together than for each apart.
    // A prefill computes, which is faster if one head's block stays in the nearest cache.
    const int64_t heads = a.tokens > MOST_TOKENS ? 1 : groups_of(threads, a.kv_heads);
    const int64_t head_spans = groups_of(heads, a.kv_heads);
    // The tokens are split further only where threads would have nothing to do.
    const int64_t least_teams = groups_of(head_spans, threads);
    const int64_t team = std::clamp<int64_t>(groups_of(least_teams, a.tokens), 1, MOST_TOKENS);
    const auto work = a.value_bytes == 2 ? attend_together<uint16_t> : attend_together<float>;
#pragma omp parallel for schedule(dynamic)
    for (int64_t job = 0; job < groups_of(team, a.tokens) * head_spans; ++job) {
        const int64_t token = job / head_spans * team, head = job % head_spans * heads;
        const Span tokens = {token, std::min(team, a.tokens - token)};
        work(a, tokens, {head, std::min(heads, a.kv_heads - head)});
    }
}
