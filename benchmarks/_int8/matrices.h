// Products of 8-bit matrices with AVX-512 VNNI, a tile of 4 rows by 64 columns at a time.
#include <immintrin.h>
#include <sys/mman.h>

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <vector>

using Ints = __m512i;
using Floats = __m512;
using Byte = uint8_t;

#define EACH_OF_4(i) _Pragma("GCC unroll 4") for (int i = 0; i < 4; i++)
#define INLINE __attribute__((always_inline))

// The instruction wants one unsigned factor, so a signed one is raised by this.
constexpr int OFFSET = 128;

// A vector holds 4 rows by 16 columns. A matrix is stored in one of two orders:
//   rows:   [row / 4][column / 4][row % 4][column % 4], as a left factor;
//   panels: [column / 64][row / 4][column % 64][row % 4], as a right or a transposed left one.

struct Tile {
    int row, column;
    size_t index;
};

// Memory in huge pages, where the system has them.
template <class T>
class Buffer {
    static constexpr size_t PAGE = 1 << 21;
    size_t n_bytes;
    std::unique_ptr<T, decltype(&free)> values{nullptr, free};

public:
    explicit Buffer(size_t size) : n_bytes(size * sizeof(T)) {
        size_t unit = n_bytes < PAGE / 16 ? 64 : PAGE, whole = (n_bytes / unit + 1) * unit;
        values.reset(static_cast<T*>(aligned_alloc(unit, whole)));
        if (!values) throw std::bad_alloc();
        if (unit == PAGE) madvise(get(), whole, MADV_HUGEPAGE);
    }
    T* get() { return values.get(); }
    void clear() { memset(get(), 0, n_bytes); }
};

inline Floats all(float value) { return _mm512_set1_ps(value); }
inline Floats positive_part(Floats x) { return _mm512_max_ps(x, all(0)); }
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

// Stores a vector in row order into the panels of the matrix's transpose.
inline void store_transposed(Byte* panels, int n_columns, Tile tile, int part, Ints bytes) {
    int column = tile.column + part * 16;
    Byte* start = panels + (tile.row / 64 * n_columns + column) * 64 + tile.row % 64 * 4;
    auto* to = reinterpret_cast<__m128i*>(start);
    to[0] = _mm512_castsi512_si128(bytes);
    to[16] = _mm512_extracti32x4_epi32(bytes, 1);
    to[32] = _mm512_extracti32x4_epi32(bytes, 2);
    to[48] = _mm512_extracti32x4_epi32(bytes, 3);
}

template <class Visit>
inline void each_tile(int n_rows, int n_columns, Visit visit) {
    size_t index = 0;
    for (int column = 0; column < n_columns; column += 64)
        for (int row = 0; row < n_rows; row += 4) visit(Tile{row, column, index++});
}

inline void prefetch(const void* start, int n_lines) {
    for (int i = 0; i < n_lines; i++) __builtin_prefetch(static_cast<const Ints*>(start) + i);
}

enum Factors { LEFT_UNSIGNED = 1, RIGHT_UNSIGNED = 0, LEFT_TRANSPOSED = 2 };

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
        : [left_unsigned] "i"(Kind & LEFT_UNSIGNED), [step] "i"(Kind & LEFT_TRANSPOSED ? 256 : 16)
        : "zmm27", "zmm28", "zmm29", "zmm30", "zmm31", "cc", "memory");
}

// Calls finish(tile, part, rows) with each quarter of each tile of the product.
template <int Kind, class Finish>
void multiply(const Byte* left, const Byte* right, int n_rows, int n_columns, int depth,
              Finish finish) {
    const int lines_ahead = (4 * depth + n_rows - 1) / n_rows;
    each_tile(n_rows, n_columns, [&](Tile tile) INLINE {
        int start = Kind & LEFT_TRANSPOSED ? tile.row / 64 * depth * 64 + tile.row % 64 * 4
                                           : tile.row * depth;
        const Byte* panel = right + tile.column * depth;
        for (int i = 0; i < lines_ahead; i++)
            __builtin_prefetch(panel + 64 * (depth + tile.row / 4 * lines_ahead + i), 0, 2);
        Ints sums[4][4];
        multiply_tile<Kind>(left + start, panel, depth, sums);
        EACH_OF_4(part) {
            Floats rows[4];
            EACH_OF_4(r) rows[r] = _mm512_cvtepi32_ps(sums[part][r]);
            finish(tile, part, rows);
        }
    });
}

// A result in half precision, which waits here until its largest value, and so its scale, is known.
struct Staged {
    __m256i* values;
    int n_rows, n_columns;
    Floats peak = all(0);

    INLINE void put(Tile tile, int part, const Floats (&rows)[4]) {
        Floats largest = peak;
        EACH_OF_4(r) {
            largest = _mm512_range_ps(largest, rows[r], 0b1011);
            values[tile.index * 16 + part * 4 + r] = _mm512_cvtps_ph(rows[r], 0);
        }
        peak = largest;
    }

    // Takes a plain matrix. Returns the factor that it has divided by, to suit half precision.
    float read(const float* matrix) {
        Floats largest = all(1e-30f);
        for (int i = 0; i < n_rows * n_columns; i += 16)
            largest = _mm512_range_ps(largest, _mm512_loadu_ps(matrix + i), 0b1011);
        float unit = _mm512_reduce_max_ps(largest);
        each_tile(n_rows, n_columns, [&](Tile tile) {
            const float* from = matrix + tile.row * n_columns + tile.column;
            EACH_OF_4(part) {
                Floats rows[4];
                EACH_OF_4(r) rows[r] = _mm512_loadu_ps(from + r * n_columns + part * 16);
                EACH_OF_4(r) rows[r] *= 1 / unit;
                put(tile, part, rows);
            }
        });
        return unit;
    }

    // Calls use(tile, part, bytes in row order), and returns the value of one step.
    template <bool Unsigned, class Use>
    float quantize(Use use) const {
        float step = std::max(_mm512_reduce_max_ps(peak), 1e-30f) / (Unsigned ? 255 : 127);
        Floats factor = all(1 / step);
        const __m256i* from = values;
        each_tile(n_rows, n_columns, [&](Tile tile) INLINE {
            EACH_OF_4(part) {
                Floats rows[4];
                EACH_OF_4(r) rows[r] = _mm512_cvtph_ps(*from++) * factor;
                use(tile, part, round_to_bytes<Unsigned>(rows));
            }
        });
        return step;
    }
};

inline Ints& in_rows(Byte* matrix, int n_columns, Tile tile, int part) {
    return *reinterpret_cast<Ints*>(matrix + tile.row * n_columns + (tile.column + part * 16) * 4);
}

inline Ints& in_panels(Byte* matrix, Tile tile, int part) {
    return reinterpret_cast<Ints*>(matrix)[tile.index * 4 + part];
}

// Sums of four neighbouring bytes: along rows in row order, and down columns in panel order.
inline Floats sums_of_4(Ints bytes) {
    return _mm512_cvtepi32_ps(_mm512_dpbusd_epi32(Ints{}, _mm512_set1_epi8(1), bytes));
}

inline void sum_rows(const Byte* matrix, int n_rows, int n_columns, float* sums) {
    auto* from = reinterpret_cast<const Ints*>(matrix);
    for (int row = 0; row < n_rows; row += 4) {
        Floats total = all(0);
        for (int column = 0; column < n_columns; column += 16) total += sums_of_4(*from++);
        EACH_OF_4(r) sums[row + r] = total[r] + total[r + 4] + total[r + 8] + total[r + 12];
    }
}

inline void sum_columns(const Byte* panels, int n_rows, int n_columns, float* sums) {
    auto* from = reinterpret_cast<const Ints*>(panels);
    for (int column = 0; column < n_columns; column += 64) {
        Floats total[4] = {};
        for (int row = 0; row < n_rows; row += 4) EACH_OF_4(part) total[part] += sums_of_4(*from++);
        EACH_OF_4(part) _mm512_storeu_ps(sums + column + part * 16, total[part]);
    }
}
