// A stack of DAFC blocks, forwards and backwards, a scene at a time so that it stays in the cache.
//
// A block maps X (height by width) to T = tanh(X Wr + br), and that to relu(Wc' T + bc) (rows by
// columns). G and D are the gradients before the relu and before the tanh.
#include "matrices.h"

namespace {

// Keeps a product of bytes within half precision.
constexpr float SHRINK = 1.0f / 512;

inline Floats tanh_in_steps(Floats x) {
    // Pade's approximant of order (5, 4), which errs by less than a fifth of a step.
    x = clamp(x, 3.6f);
    Floats square = x * x;
    return x * ((square + 105) * square + 945) *
           reciprocal((square * (15.0f / 127) + 420.0f / 127) * square + 945.0f / 127);
}

inline void accumulate(float* total, Tile tile, int part, const Floats (&rows)[4], float scale) {
    auto* to = reinterpret_cast<Floats*>(total) + tile.index * 16 + part * 4;
    prefetch(to + 32, 4);
    EACH_OF_4(r) to[r] += rows[r] * scale;
}

inline void write(float* matrix, int n_columns, Tile tile, int part, const Floats (&rows)[4]) {
    float* to = matrix + tile.row * n_columns + tile.column + part * 16;
    EACH_OF_4(r) store(to + r * n_columns, rows[r]);
}

struct Scratch {
    size_t size;
    Buffer<uint16_t> halves{size};
    Buffer<Byte> by_row{size}, panels{size}, transposed{size};
    std::vector<float> sums = std::vector<float>(size);

    Staged stage(int n_rows, int n_columns) {
        return {reinterpret_cast<Halves*>(halves.get()), n_rows, n_columns};
    }
};

struct Block {
    int height, width, rows, columns, n_scenes;
    size_t wr_size = size_t(width) * columns, wc_size = size_t(rows) * height;
    size_t x_size = size_t(height) * width, t_size = size_t(height) * columns;
    Buffer<Byte> wr{wr_size}, wr_transposed{wr_size}, wc_by_row{wc_size}, wc_panels{wc_size};
    Buffer<float> br{size_t(columns)}, bc{size_t(rows)};
    // What raising the other factor by OFFSET adds to each product.
    Buffer<float> y_excess{size_t(rows)}, d_excess{size_t(height)};
    float wr_step, wc_step;
    Buffer<Byte> saved_x{n_scenes * x_size}, saved_t{n_scenes * t_size};
    Buffer<float> x_steps{size_t(n_scenes)};
    Buffer<float> wr_gradient{wr_size}, wc_gradient{wc_size};
    Buffer<float> br_gradient{size_t(columns)}, bc_gradient{size_t(rows)};

    void set_weights(Scratch& scratch, float* const* weights) {
        Staged staged = scratch.stage(width, columns);
        wr_step = staged.read(weights[0]);
        float n_steps = staged.weight_steps();
        wr_step *= staged.quantize<false>(n_steps, [&](Tile tile, int part, Ints bytes) {
            in_panels(wr.get(), tile, part) = swap_order(bytes);
            store_transposed(wr_transposed.get(), columns, tile, part, raised(bytes));
        });
        staged = scratch.stage(rows, height);
        wc_step = staged.read(weights[2]);
        n_steps = staged.weight_steps();
        wc_step *= staged.quantize<false>(n_steps, [&](Tile tile, int part, Ints bytes) {
            in_rows(wc_by_row.get(), height, tile, part) = bytes;
            in_panels(wc_panels.get(), tile, part) = swap_order(bytes);
        });
        sum_rows(wc_by_row.get(), rows, height, y_excess.get());
        sum_columns(wc_panels.get(), rows, height, d_excess.get());
        std::copy_n(weights[1], columns, br.get());
        for (int i = 0; i < rows; i++)
            bc.get()[i] = weights[3][i] - OFFSET * y_excess.get()[i] * wc_step / 127;
        for (auto* total : {&wr_gradient, &wc_gradient, &br_gradient, &bc_gradient}) total->clear();
    }

    // Takes X, in units of `unit`, and hands the block's output to `finish`.
    template <class Finish>
    void forward(Scratch& scratch, int scene, const Staged& input, float unit, Finish finish) {
        Byte *x = saved_x.get() + scene * x_size, *t = saved_t.get() + scene * t_size;
        Byte* by_row = scratch.by_row.get();
        float x_step = input.quantize<true>(255, [=, n = width](Tile tile, int part, Ints bytes) {
            in_rows(by_row, n, tile, part) = bytes;
            store_past_cache(&in_panels(x, tile, part), swap_order(bytes));
        });
        x_steps.get()[scene] = unit * x_step;
        float scale = unit * x_step * wr_step;
        multiply<LEFT_UNSIGNED>(by_row, wr.get(), height, columns, width,
            [=, bias = br.get()](Tile tile, int part, Floats (&z)[4]) INLINE {
                Floats shift = load(bias + tile.column + part * 16);
                EACH_OF_4(r) z[r] = tanh_in_steps(z[r] * scale + shift);
                prefetch(&in_panels(t, tile, part) + 16, 1);
                in_panels(t, tile, part) = raised(swap_order(round_to_bytes<false>(z)));
            });
        scale = wc_step / 127;
        multiply<RIGHT_RAISED>(wc_by_row.get(), t, rows, columns, height,
            [&finish, scale, bias = bc.get()](Tile tile, int part, Floats (&z)[4]) INLINE {
                EACH_OF_4(r) z[r] = positive_part(z[r] * scale + bias[tile.row + r]);
                finish(tile, part, z);
            });
    }

    // Takes G, in units of `unit`, and hands the previous block's G to `finish`, in the new `unit`.
    template <class Finish>
    void backward(Scratch& scratch, int scene, const Staged& input, float& unit, Finish finish) {
        Byte *x = saved_x.get() + scene * x_size, *t = saved_t.get() + scene * t_size;
        Byte *by_row = scratch.by_row.get(), *panels = scratch.panels.get();
        Byte* t_transposed = scratch.transposed.get();
        float* sums = scratch.sums.data();
        const int n = columns;

        float g_step = unit * input.quantize<false>(127, [=](Tile tile, int part, Ints bytes) {
            in_rows(by_row, n, tile, part) = bytes;
            in_panels(panels, tile, part) = raised(swap_order(bytes));
        });
        sum_rows(by_row, rows, columns, sums);
        for (int i = 0; i < rows; i++) bc_gradient.get()[i] += g_step * sums[i];
        Staged d = scratch.stage(height, columns);
        multiply<RIGHT_RAISED | LEFT_TRANSPOSED>(wc_panels.get(), panels, height, columns, rows,
            [=, &d, excess = d_excess.get()](Tile tile, int part, Floats (&z)[4]) INLINE {
                prefetch(&in_panels(t, tile, part) + 32, 1);
                Ints bytes = in_panels(t, tile, part);
                store_transposed(t_transposed, n, tile, part, swap_order(bytes));
                EACH_OF_4(r) {
                    Floats steps = signed_byte(raised(bytes), r);
                    Floats slope = SHRINK - steps * steps * (SHRINK / 127 / 127);
                    z[r] = (z[r] - OFFSET * excess[tile.row + r]) * slope;
                }
                d.put(tile, part, z);
            });
        multiply<RIGHT_RAISED>(by_row, t_transposed, rows, height, columns,
            [=, total = wc_gradient.get()](Tile tile, int part, Floats (&z)[4]) INLINE {
                EACH_OF_4(r) z[r] -= OFFSET * sums[tile.row + r];
                accumulate(total, tile, part, z, g_step / 127);
            });

        float d_step = d.quantize<false>(127, [=](Tile tile, int part, Ints bytes) {
            in_rows(by_row, n, tile, part) = bytes;
            in_panels(panels, tile, part) = swap_order(bytes);
        });
        d_step *= g_step * wc_step / SHRINK;
        sum_columns(panels, height, columns, sums);
        for (int i = 0; i < columns; i++) br_gradient.get()[i] += d_step * sums[i];
        unit = d_step * wr_step / SHRINK;
        sum_rows(by_row, height, columns, sums);
        multiply<RIGHT_RAISED | OF_GRADIENT>(by_row, wr_transposed.get(), height, width, columns,
            [&finish, x, sums](Tile tile, int part, Floats (&z)[4]) INLINE {
                prefetch(&in_panels(x, tile, part) + 32, 1);
                Ints bytes = in_panels(x, tile, part);
                EACH_OF_4(r) z[r] = (z[r] - OFFSET * sums[tile.row + r]) * SHRINK;
                EACH_OF_4(r) z[r] = unless_byte_is_zero(bytes, r, z[r]);
                finish(tile, part, z);
            });
        float scale = d_step * x_steps.get()[scene];
        multiply<LEFT_UNSIGNED | LEFT_TRANSPOSED>(x, panels, width, columns, height,
            [=, total = wr_gradient.get()](Tile tile, int part, Floats (&z)[4]) INLINE {
                accumulate(total, tile, part, z, scale);
            });
    }

    void get_gradients(float* const* gradients) {
        auto untile = [](Buffer<float>& total, float* to, int n_rows, int n_columns) {
            auto* from = reinterpret_cast<Floats(*)[4]>(total.get());
            each_tile(n_rows, n_columns, [&](Tile tile) {
                EACH_OF_4(part) write(to, n_columns, tile, part, *from++);
            });
        };
        untile(wr_gradient, gradients[0], width, columns);
        std::copy_n(br_gradient.get(), columns, gradients[1]);
        untile(wc_gradient, gradients[2], rows, height);
        std::copy_n(bc_gradient.get(), rows, gradients[3]);
    }
};

struct Stack {
    Scratch scratch;
    std::vector<Block> blocks;
};

}  // namespace

// Each block has four weights: Wr, br, the transpose of Wc, and bc.
extern "C" {

// `shapes` has the rows and columns of the input, and then of each block's output.
Stack* create(const int* shapes, int n_blocks, int n_scenes) {
    size_t side = *std::max_element(shapes, shapes + 2 * n_blocks + 2);
    auto* stack = new Stack{{side * side}, {}};
    for (const int* s = shapes; s < shapes + 2 * n_blocks; s += 2)
        stack->blocks.push_back({s[0], s[1], s[2], s[3], n_scenes});
    return stack;
}

void destroy(Stack* stack) { delete stack; }

void forward(Stack* stack, float* const* weights, const float* inputs, float* outputs) {
    auto& [scratch, blocks] = *stack;
    for (size_t i = 0; i < blocks.size(); i++) blocks[i].set_weights(scratch, weights + 4 * i);
    Block &first = blocks.front(), &last = blocks.back();
    for (int scene = 0; scene < first.n_scenes; scene++) {
        Staged x = scratch.stage(first.height, first.width);
        float unit = x.read(inputs + scene * first.x_size);
        for (Block* block = &first; block != &last; block++, unit = 1) {
            Staged y = scratch.stage(block->rows, block->columns);
            block->forward(scratch, scene, x, unit,
                [&](Tile tile, int part, Floats (&z)[4]) INLINE { y.put(tile, part, z); });
            x = y;
        }
        float* output = outputs + scene * last.rows * last.columns;
        last.forward(scratch, scene, x, unit, [&](Tile tile, int part, Floats (&z)[4]) INLINE {
            write(output, last.columns, tile, part, z);
        });
    }
    _mm_sfence();
}

// `upstream` is the last block's G, for the scenes of the last call of `forward`.
void backward(Stack* stack, float* const* gradients, const float* upstream, float* downstream) {
    auto& [scratch, blocks] = *stack;
    Block &first = blocks.front(), &last = blocks.back();
    for (int scene = 0; scene < first.n_scenes; scene++) {
        Staged g = scratch.stage(last.rows, last.columns);
        float unit = g.read(upstream + scene * last.rows * last.columns);
        for (Block* block = &last; block != &first; block--) {
            Staged earlier = scratch.stage(block->height, block->width);
            block->backward(scratch, scene, g, unit,
                [&](Tile tile, int part, Floats (&z)[4]) INLINE { earlier.put(tile, part, z); });
            g = earlier;
        }
        first.backward(scratch, scene, g, unit, [&](Tile tile, int part, Floats (&z)[4]) INLINE {
            EACH_OF_4(r) z[r] *= unit;
            write(downstream + scene * first.x_size, first.width, tile, part, z);
        });
    }
    for (size_t i = 0; i < blocks.size(); i++) blocks[i].get_gradients(gradients + 4 * i);
}
}
