// Makes the kernels take their VNNI path on any processor, with the instruction as Intel defines it.
#include <immintrin.h>

inline __m256i emulated_dpbusd(__m256i sums, __m256i unsigned_bytes, __m256i signed_bytes) {
    __v8si result = (__v8si)sums;
    for (int at = 0; at < 32; ++at) {
        result[at / 4] += ((__v32qu)unsigned_bytes)[at] * ((__v32qs)signed_bytes)[at];
    }
    return (__m256i)result;
}

#define __AVXVNNI__ 1
#define _mm256_dpbusd_avx_epi32 emulated_dpbusd
