// Products of 8-bit matrices, a tile of 4 rows by 64 columns at a time.
#include <immintrin.h>
#include <sys/mman.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <vector>

using Byte = uint8_t;

#define EACH_OF_4(i) _Pragma("GCC unroll 4") for (int i = 0; i < 4; i++)
#define INLINE __attribute__((always_inline))

// The instruction wants one unsigned factor, so a signed one is raised by this.
constexpr int OFFSET = 128;

// Which factor is unsigned, by nature or raised. OF_GRADIENT marks a left one that is mostly small.
enum Factors { RIGHT_RAISED = 0, LEFT_UNSIGNED = 1, LEFT_TRANSPOSED = 2, OF_GRADIENT = 4 };

// Bytes from one group of four in the left factor's row to the next.
constexpr int left_step(int kind) { return kind & LEFT_TRANSPOSED ? 256 : 16; }

#ifdef __AVX512VNNI__
#include "avx512.h"
#else
#include "avx2.h"
#endif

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

// Stores a vector in row order into the panels of the matrix's transpose.
inline void store_transposed(Byte* panels, int n_columns, Tile tile, int part, Ints bytes) {
    int column = tile.column + part * 16;
    Byte* start = panels + (tile.row / 64 * n_columns + column) * 64 + tile.row % 64 * 4;
    auto* to = reinterpret_cast<__m128i*>(start);
    to[0] = quarter<0>(bytes);
    to[16] = quarter<1>(bytes);
    to[32] = quarter<2>(bytes);
    to[48] = quarter<3>(bytes);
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
            EACH_OF_4(r) rows[r] = to_floats(sums[part][r]);
            finish(tile, part, rows);
        }
    });
}

// A result in half precision, which waits here until its largest value, and so its scale, is known.
struct Staged {
    Halves* values;
    int n_rows, n_columns;
    Floats peak = all(0);

    INLINE void put(Tile tile, int part, const Floats (&rows)[4]) {
        Floats largest = peak;
        EACH_OF_4(r) {
            largest = larger_magnitude(largest, rows[r]);
            values[tile.index * 16 + part * 4 + r] = to_halves(rows[r]);
        }
        peak = largest;
    }

    // Takes a plain matrix. Returns the factor that it has divided by, to suit half precision.
    float read(const float* matrix) {
        Floats largest = all(1e-30f);
        for (int i = 0; i < n_rows * n_columns; i += 16)
            largest = larger_magnitude(largest, load(matrix + i));
        float unit = maximum(largest);
        each_tile(n_rows, n_columns, [&](Tile tile) {
            const float* from = matrix + tile.row * n_columns + tile.column;
            EACH_OF_4(part) {
                Floats rows[4];
                EACH_OF_4(r) rows[r] = load(from + r * n_columns + part * 16);
                EACH_OF_4(r) rows[r] *= 1 / unit;
                put(tile, part, rows);
            }
        });
        return unit;
    }

    // How many steps the peak gets. After `read`, which makes it 1.
    float weight_steps() const {
        Floats squares = all(1e-30f);
        int size = n_rows * n_columns;
        for (int i = 0; i < size / 16; i++) squares += to_floats(values[i]) * to_floats(values[i]);
        float total = 0;
        for (int i = 0; i < 16; i++) total += squares[i];
        return std::clamp(WEIGHT_RMS / std::sqrt(total / size), 63.0f, 127.0f);
    }

    // Calls use(tile, part, bytes in row order), and returns the value of one step.
    template <bool Unsigned, class Use>
    float quantize(float n_steps, Use use) const {
        float step = std::max(maximum(peak), 1e-30f) / n_steps;
        Floats factor = all(1 / step);
        const Halves* from = values;
        each_tile(n_rows, n_columns, [&](Tile tile) INLINE {
            EACH_OF_4(part) {
                Floats rows[4];
                EACH_OF_4(r) rows[r] = to_floats(*from++) * factor;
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
        EACH_OF_4(part) store(sums + column + part * 16, total[part]);
    }
}
