// What avx512.h defines, from pairs of AVX2 vectors.
struct Ints {
    __m256i low, high;
};

struct Halves {
    __m128i low, high;
};

struct Floats {
    __m256 low, high;

    float operator[](int i) const { return i < 8 ? low[i] : high[i - 8]; }
};

// Products are summed in 16 bits for a while. Weights of this size, in steps, leave room for that.
constexpr float WEIGHT_RMS = 22;

// Evaluates an expression for each half, which it names with HALF.
#define BOTH(...)                                                                 \
    {[&](auto HALF) INLINE { return __VA_ARGS__; }([](auto v) { return v.low; }), \
     [&](auto HALF) INLINE { return __VA_ARGS__; }([](auto v) { return v.high; })}

inline Floats all(float value) { return {_mm256_set1_ps(value), _mm256_set1_ps(value)}; }

#define OPERATOR(sign)                                                                       \
    inline Floats operator sign(Floats x, Floats y) { return BOTH(HALF(x) sign HALF(y)); }   \
    inline Floats operator sign(Floats x, float y) { return x sign all(y); }                 \
    inline Floats operator sign(float x, Floats y) { return all(x) sign y; }                 \
    template <class T>                                                                       \
    inline void operator sign##=(Floats& x, T y) { x = x sign y; }
OPERATOR(+) OPERATOR(-) OPERATOR(*)

inline Floats load(const float* from) { return {_mm256_loadu_ps(from), _mm256_loadu_ps(from + 8)}; }

inline void store(float* to, Floats x) {
    _mm256_storeu_ps(to, x.low);
    _mm256_storeu_ps(to + 8, x.high);
}

inline void store_past_cache(Ints* to, Ints x) {
    _mm256_stream_si256(&to->low, x.low);
    _mm256_stream_si256(&to->high, x.high);
}

inline Floats to_floats(Ints x) { return BOTH(_mm256_cvtepi32_ps(HALF(x))); }
inline Floats to_floats(Halves x) { return BOTH(_mm256_cvtph_ps(HALF(x))); }
inline Halves to_halves(Floats x) { return BOTH(_mm256_cvtps_ph(HALF(x), 0)); }
inline Floats reciprocal(Floats x) { return BOTH(_mm256_rcp_ps(HALF(x))); }
inline Floats larger(Floats x, Floats y) { return BOTH(_mm256_max_ps(HALF(x), HALF(y))); }
inline Floats positive_part(Floats x) { return larger(x, all(0)); }
inline Ints raised(Ints bytes) { return BOTH(HALF(bytes) ^ _mm256_set1_epi8(-OFFSET)); }

inline float maximum(Floats x) {
    float largest = x[0];
    for (int i = 1; i < 16; i++) largest = std::max(largest, x[i]);
    return largest;
}

inline Floats larger_magnitude(Floats peak, Floats x) {
    return larger(peak, BOTH(_mm256_andnot_ps(_mm256_set1_ps(-0.0f), HALF(x))));
}

inline Floats clamp(Floats x, float limit) {
    return larger(all(-limit), BOTH(_mm256_min_ps(_mm256_set1_ps(limit), HALF(x))));
}

inline Ints swap_order(Ints bytes) {
    __m128i order = _mm_set_epi32(0x0f0b0703, 0x0e0a0602, 0x0d090501, 0x0c080400);
    return BOTH(_mm256_shuffle_epi8(HALF(bytes), _mm256_set_m128i(order, order)));
}

template <bool Unsigned>
inline Ints round_to_bytes(const Floats (&rows)[4]) {
    auto pack = [](Floats x, Floats y) INLINE -> Ints {
        return BOTH(_mm256_packs_epi32(_mm256_cvtps_epi32(HALF(x)), _mm256_cvtps_epi32(HALF(y))));
    };
    Ints upper = pack(rows[0], rows[1]), lower = pack(rows[2], rows[3]);
    if (Unsigned) return BOTH(_mm256_packus_epi16(HALF(upper), HALF(lower)));
    return BOTH(_mm256_packs_epi16(HALF(upper), HALF(lower)));
}

template <int Index>
inline __m128i quarter(Ints x) {
    return _mm256_extracti128_si256(Index < 2 ? x.low : x.high, Index % 2);
}

inline Floats signed_byte(Ints bytes, int index) {
    Ints top = BOTH(_mm256_slli_epi32(HALF(bytes), 24 - 8 * index));
    return BOTH(_mm256_cvtepi32_ps(_mm256_srai_epi32(HALF(top), 24)));
}

inline Floats unless_byte_is_zero(Ints bytes, int index, Floats x) {
    Ints byte = BOTH(HALF(bytes) & _mm256_set1_epi32(255u << 8 * index));
    Ints zero = BOTH(_mm256_cmpeq_epi32(HALF(byte), __m256i{}));
    return BOTH(_mm256_andnot_ps(_mm256_castsi256_ps(HALF(zero)), HALF(x)));
}

inline __m256i widen(__m256i pairs) { return _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)); }

inline Floats sums_of_4(Ints bytes) {
    return BOTH(_mm256_cvtepi32_ps(widen(_mm256_maddubs_epi16(_mm256_set1_epi8(1), HALF(bytes)))));
}

// How many pairs of products are summed in 16 bits. At these lengths they seldom overflow.
constexpr int run_length(int kind) { return kind & OF_GRADIENT ? 8 : 4; }

// Adds a run to one part of a tile. In assembly, since GCC 12 shuffles the sums between registers.
template <int Kind, int Run>
INLINE inline void add_run(const Byte* a, const Byte* b, const __m128i* start, Ints (&sums)[4]) {
    asm volatile(R"(
        .macro pairs right, to
          .if %c[left_unsigned]
            vpmaddubsw %%ymm\right, %%ymm10, %%ymm\to
          .else
            vpmaddubsw %%ymm10, %%ymm\right, %%ymm\to
          .endif
        .endm
        .macro row r, low, high
          vpbroadcastd .Lk * %c[step] + 4 * \r(%[a]), %%ymm10
          .if .Lk || %c[left_unsigned] == 0
            pairs 8, 11
            pairs 9, 10
            vpaddw %%ymm11, %%ymm\low, %%ymm\low
            vpaddw %%ymm10, %%ymm\high, %%ymm\high
          .else
            pairs 8, \low
            pairs 9, \high
          .endif
        .endm
        .if %c[left_unsigned] == 0
          .irp i, 0, 1, 2, 3, 4, 5, 6, 7
            vpbroadcastd \i / 2 * 4(%[start]), %%ymm\i
          .endr
        .endif
        .set .Lk, 0
        .rept %c[run]
          vmovdqa .Lk * 256(%[b]), %%ymm8
          vmovdqa .Lk * 256 + 32(%[b]), %%ymm9
          row 0, 0, 1
          row 1, 2, 3
          row 2, 4, 5
          row 3, 6, 7
          .set .Lk, .Lk + 1
        .endr
        .irp i, 0, 1, 2, 3, 4, 5, 6, 7
          vpmaddwd %[ones], %%ymm\i, %%ymm\i
          vpaddd 32 * \i(%[sums]), %%ymm\i, %%ymm\i
          vmovdqa %%ymm\i, 32 * \i(%[sums])
        .endr
        .purgem row
        .purgem pairs)"
        :
        : [a] "r"(a), [b] "r"(b), [sums] "r"(sums), [start] "r"(start),
          [ones] "x"(_mm256_set1_epi16(1)), [run] "i"(Run),
          [left_unsigned] "i"(Kind & LEFT_UNSIGNED), [step] "i"(left_step(Kind))
        : "xmm0", "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10",
          "xmm11", "memory");
}

// Raising would overflow the sums, so each run starts that much below zero. They wrap around, and
// end in range. `lowered` gathers these starts, for each of the four rows.
template <int Kind, int Run = run_length(Kind)>
INLINE inline void add_runs(const Byte* a, const Byte* b, int depth, __m128i& lowered,
                            Ints (&sums)[4][4]) {
    for (; depth >= 4 * Run; depth -= 4 * Run, a += left_step(Kind) * Run, b += 256 * Run) {
        __m128i start = {};
        if (!(Kind & LEFT_UNSIGNED)) {
            for (int i = 0; i < Run; i++) {
                auto rows = *reinterpret_cast<const __m128i*>(a + left_step(Kind) * i);
                start = _mm_sub_epi16(start, _mm_maddubs_epi16(_mm_set1_epi8(1), rows));
            }
            lowered = _mm_add_epi32(lowered, _mm_madd_epi16(start, _mm_set1_epi16(OFFSET)));
            start = _mm_mullo_epi16(start, _mm_set1_epi16(OFFSET));
        }
#pragma GCC unroll 1
        for (int part = 0; part < 4; part++)
            add_run<Kind, Run>(a, b + 64 * part, &start, sums[part]);
    }
    if constexpr (Run > 1) add_runs<Kind, 1>(a, b, depth, lowered, sums);
}

template <int Kind>
INLINE inline void multiply_tile(const Byte* a, const Byte* b, int depth, Ints (&sums)[4][4]) {
    EACH_OF_4(part) EACH_OF_4(r) sums[part][r] = Ints{};
    __m128i lowered = {};
    add_runs<Kind>(a, b, depth, lowered, sums);
    EACH_OF_4(r) {
        __m256i amount = _mm256_set1_epi32(__v4si(lowered)[r]);
        EACH_OF_4(part) sums[part][r] = Ints BOTH(_mm256_sub_epi32(HALF(sums[part][r]), amount));
    }
}
