// Vectors of 64 bytes, and a tile's product, with AVX-512 VNNI.
using Ints = __m512i;
using Floats = __m512;
using Halves = __m256i;

// Sums have 32 bits, so weights can fill their bytes.
constexpr float WEIGHT_RMS = 127;

inline Floats load(const float* from) { return _mm512_loadu_ps(from); }
inline void store(float* to, Floats x) { _mm512_storeu_ps(to, x); }
inline void store_past_cache(Ints* to, Ints x) { _mm512_stream_si512(to, x); }
inline Floats to_floats(Ints x) { return _mm512_cvtepi32_ps(x); }
inline Floats to_floats(Halves x) { return _mm512_cvtph_ps(x); }
inline Halves to_halves(Floats x) { return _mm512_cvtps_ph(x, 0); }
inline Floats reciprocal(Floats x) { return _mm512_rcp14_ps(x); }
inline float maximum(Floats x) { return _mm512_reduce_max_ps(x); }
inline Floats larger_magnitude(Floats peak, Floats x) { return _mm512_range_ps(peak, x, 0b1011); }
inline Floats all(float value) { return _mm512_set1_ps(value); }
inline Floats positive_part(Floats x) { return _mm512_max_ps(x, all(0)); }
inline Floats clamp(Floats x, float limit) { return _mm512_range_ps(x, all(limit), 0b0010); }
inline Ints raised(Ints bytes) { return bytes ^ _mm512_set1_epi8(-OFFSET); }

inline Ints swap_order(Ints bytes) {
    return _mm512_shuffle_epi8(
        bytes, _mm512_set4_epi32(0x0f0b0703, 0x0e0a0602, 0x0d090501, 0x0c080400));
}

template <bool Unsigned>
inline Ints round_to_bytes(const Floats (&rows)[4]) {
    Ints upper = _mm512_packs_epi32(_mm512_cvtps_epi32(rows[0]), _mm512_cvtps_epi32(rows[1]));
    Ints lower = _mm512_packs_epi32(_mm512_cvtps_epi32(rows[2]), _mm512_cvtps_epi32(rows[3]));
    return Unsigned ? _mm512_packus_epi16(upper, lower) : _mm512_packs_epi16(upper, lower);
}

template <int Index>
inline __m128i quarter(Ints x) { return _mm512_extracti32x4_epi32(x, Index); }

// These two read one byte of every four.
inline Floats signed_byte(Ints bytes, int index) {
    return to_floats(_mm512_srai_epi32(_mm512_slli_epi32(bytes, 24 - 8 * index), 24));
}

inline Floats unless_byte_is_zero(Ints bytes, int index, Floats x) {
    auto kept = _mm512_test_epi32_mask(bytes, _mm512_set1_epi32(255u << 8 * index));
    return _mm512_maskz_mov_ps(kept, x);
}

// Sums of four neighbouring bytes: along rows in row order, and down columns in panel order.
inline Floats sums_of_4(Ints bytes) {
    return to_floats(_mm512_dpbusd_epi32(Ints{}, _mm512_set1_epi8(1), bytes));
}

// In assembly, since GCC 12 does not keep the sixteen sums in registers.
#define ADD(column, sum)                                           \
    ".if %c[left_unsigned]\n"                                      \
    "vpdpbusd %%zmm" #column ", %%zmm31, %" #sum "\n"              \
    ".else\n"                                                      \
    "vpdpbusd %%zmm31, %%zmm" #column ", %" #sum "\n"              \
    ".endif\n"
#define ADD_ROW(offset, s0, s1, s2, s3)                            \
    "vpbroadcastd " #offset "(%[a]), %%zmm31\n" ADD(27, s0) ADD(28, s1) ADD(29, s2) ADD(30, s3)
#define SUMS(r) "=&v"(sums[0][r]), "=&v"(sums[1][r]), "=&v"(sums[2][r]), "=&v"(sums[3][r])

template <int Kind>
INLINE inline void multiply_tile(const Byte* a, const Byte* b, int depth, Ints (&sums)[4][4]) {
    asm volatile(
        ".irp sum, %0, %1, %2, %3, %4, %5, %6, %7, %8, %9, %10, %11, %12, %13, %14, %15\n"
        "vpxord \\sum, \\sum, \\sum\n"
        ".endr\n"
        ".p2align 6\n"
        "1: vmovdqa64 (%[b]), %%zmm27\n"
        "vmovdqa64 64(%[b]), %%zmm28\n"
        "vmovdqa64 128(%[b]), %%zmm29\n"
        "vmovdqa64 192(%[b]), %%zmm30\n"
        ADD_ROW(0, 0, 1, 2, 3) ADD_ROW(4, 4, 5, 6, 7)
        ADD_ROW(8, 8, 9, 10, 11) ADD_ROW(12, 12, 13, 14, 15)
        "add %[step], %[a]\n"
        "add $256, %[b]\n"
        "sub $4, %[depth]\n"
        "jnz 1b\n"
        : SUMS(0), SUMS(1), SUMS(2), SUMS(3), [a] "+r"(a), [b] "+r"(b), [depth] "+r"(depth)
        : [left_unsigned] "i"(Kind & LEFT_UNSIGNED), [step] "i"(left_step(Kind))
        : "zmm27", "zmm28", "zmm29", "zmm30", "zmm31", "cc", "memory");
}
