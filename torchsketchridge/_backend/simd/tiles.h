// Arithmetic on one tile: a few rows of a strip of columns. The first few targets convert and centre its values as
// they read them, and leave them in the first cache for the other targets. Compiled once for each instruction set.

constexpr int TILE_ROWS = 8;

template <class Real>
struct Tiles {
  static constexpr int LANES = VECTOR_BYTES / sizeof(Real);
  static constexpr int STEP = 4 * LANES;                             // columns in one turn of an inner loop
  static constexpr int STRIP = 32 * LANES > 256 ? 256 : 32 * LANES;  // the columns of a tile
  static constexpr int PITCH = STRIP + 64 / sizeof(Real);            // between the rows of a strip that we lay out
  static constexpr int MOST_TARGETS = REGISTERS == 16 ? 3 : 5;       // whose sums the registers hold
  typedef Real Vector __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias));

  // Clang takes a reference to a bare vector as aligned, whatever its typedef says.
  struct __attribute__((packed, may_alias)) Unaligned {
    Vector lanes;
  };

  static INLINE Unaligned& at(Real* values) { return *reinterpret_cast<Unaligned*>(values); }
  static INLINE const Unaligned& at(const Real* values) { return *reinterpret_cast<const Unaligned*>(values); }
  static INLINE Index groups(Index targets) { return (targets + MOST_TARGETS - 1) / MOST_TARGETS; }

  static INLINE double total(const Real* lanes) {
    Real sums[LANES];
    UNROLL for (int lane = 0; lane < LANES; lane++) sums[lane] = lanes[lane];
    UNROLL for (int half = LANES / 2; half; half /= 2)
      UNROLL for (int lane = 0; lane < half; lane++) sums[lane] += sums[lane + half];
    return sums[0];
  }

  static INLINE Vector filled(Vector values, Real code, Vector fill) {
    return ((values != values) | (values == code)) ? fill : values;
  }

  // Calls work(Item()) for the stored type.
  template <class Work>
  static INLINE void with_type(Index stored, Work work) {
    switch (stored) {
      case FLOAT32: return work(float());
      case FLOAT64: return work(Real());  // float64 is never read in float32
      case FLOAT16: return work(Half());
      case BFLOAT16: return work(Brain());
      case INT8: return work(int8_t());
      default: return work(uint8_t());
    }
  }

  // A view of X, or of a copy where X's own memory will not do. Rows past `height` repeat the last one.
  struct Tile {
    const char* rows[TILE_ROWS];
    const char* ahead[TILE_ROWS];  // the rows of the tile that comes next, which are prefetched as these are read
    const Real* shift;
    Index stored, height, width;  // the width is a multiple of STEP
    alignas(64) Real copy[TILE_ROWS * PITCH];
    alignas(64) Real zeros[STRIP] = {};

    INLINE void open(const Matrix& matrix, Range some_rows, Range columns) {
      stored = matrix.stored, height = some_rows.end - some_rows.begin, width = columns.end - columns.begin;
      shift = matrix.column_shift ? static_cast<const Real*>(matrix.column_shift) + columns.begin : zeros;
      const Index offset = columns.begin * ITEM_BYTES[stored];
      for (Index r = 0; r < TILE_ROWS; r++) rows[r] = matrix.row(some_rows.begin + std::min(r, height - 1)) + offset;
      const Real* row_shift = static_cast<const Real*>(matrix.row_shift);
      row_shift = row_shift ? row_shift + some_rows.begin : zeros;
      if (matrix.code) make_filled_copy(matrix, some_rows.begin, columns.begin, row_shift);
      else if (width % STEP || matrix.row_shift) make_copy(row_shift, nullptr);
    }

    // Does as `make_copy` does, for a matrix with missing values.
    void make_filled_copy(const Matrix& matrix, Index top, Index left, const Real* row_shift) {
      const Real code = *static_cast<const Real*>(matrix.code);
      const Real* fill = matrix.column_fill ? static_cast<const Real*>(matrix.column_fill) + left : zeros;
      const Real* row_fill = matrix.row_fill ? static_cast<const Real*>(matrix.row_fill) + top : zeros;
      const Index whole = width / LANES * LANES;
      with_type(stored, [&](auto type) {
        using Item = decltype(type);
        for (Index r = 0; r < height; r++) {
          const Item* from = reinterpret_cast<const Item*>(rows[r]);
          const Real own_fill = row_fill[r], own_shift = row_shift[r];
          Real* to = copy + r * PITCH;
          for (Index j = 0; j < whole; j += LANES) {
            const Vector values = filled(widen<Vector>(from + j), code, at(fill + j).lanes + own_fill);
            at(to + j).lanes = values - at(shift + j).lanes - own_shift;
          }
          if (whole < width) {
            Item last[LANES] = {};
            std::memcpy(last, from + whole, (width - whole) * sizeof(Item));
            at(to + whole).lanes = widen<Vector>(last);
            for (Index j = whole; j < width; j++)
              to[j] = (to[j] != to[j] || to[j] == code ? fill[j] + own_fill : to[j]) - shift[j] - own_shift;
          }
        }
      });
      adopt_copy();
    }

    // Pads the copy with zeros, and reads from it from now on.
    INLINE void adopt_copy() {
      const Index padded = (width + STEP - 1) / STEP * STEP;
      for (Index r = 0; r < height; r++) std::fill(copy + r * PITCH + width, copy + r * PITCH + padded, Real(0));
      for (Index r = 0; r < TILE_ROWS; r++) rows[r] = reinterpret_cast<char*>(copy + std::min(r, height - 1) * PITCH);
      stored = sizeof(Real) == 4 ? FLOAT32 : FLOAT64, shift = zeros, width = padded;
    }

    INLINE void look_ahead(const Matrix& matrix, Index row, Index column) {
      const Index offset = column * ITEM_BYTES[matrix.stored];
      for (Index r = 0; r < TILE_ROWS; r++) ahead[r] = matrix.row(std::min(row + r, matrix.rows - 1)) + offset;
    }

    // Copies (value - shift) * scale, padded with zeros.
    void make_copy(const Real* row_shift, const Real* scale) {
      const Index whole = width / LANES * LANES;
      with_type(stored, [&](auto type) {
        using Item = decltype(type);
        for (Index r = 0; r < height; r++) {
          const Item* from = reinterpret_cast<const Item*>(rows[r]);
          Real* to = copy + r * PITCH;
          for (Index j = 0; j < whole; j += LANES) at(to + j).lanes = widen<Vector>(from + j) - at(shift + j).lanes - row_shift[r];
          if (whole < width) {
            Item last[LANES] = {};
            std::memcpy(last, from + whole, (width - whole) * sizeof(Item));
            at(to + whole).lanes = widen<Vector>(last);
            for (Index j = whole; j < width; j++) to[j] = to[j] - shift[j] - row_shift[r];
          }
          if (scale)
            for (Index j = 0; j < width; j++) to[j] *= scale[j];
        }
      });
      adopt_copy();
    }

    template <class Item>
    INLINE Vector read(Index r, Index start, int column) const {
      const Index j = start + column;
      if (column * sizeof(Item) % 64 == 0) __builtin_prefetch(ahead[r] + j * sizeof(Item), 0, 2);
      return widen<Vector>(reinterpret_cast<const Item*>(rows[r]) + j) - at(shift + j).lanes;
    }
  };

  // Where a group of targets gets the tile's values.
  enum Source { READ, READ_AND_KEEP, KEPT };

  template <Source SOURCE, class Item>
  static INLINE Vector fetch(const Tile& tile, Index r, Index start, int column, Real* kept) {
    Vector x = SOURCE == KEPT ? at(kept).lanes : tile.template read<Item>(r, start, column);
    KEEP_IN_REGISTER(x);
    if (SOURCE == READ_AND_KEEP) at(kept).lanes = x;
    return x;
  }

  // Calls work(first target, group size, source, Item()) for each group, with the last three known when compiling.
  template <class Work>
  static INLINE void for_each_group(Index stored, Index targets, Work work) {
    auto sized = [&](Index first, Index size, auto source, auto type) INLINE_LAMBDA {
      if (size == 1) return work(first, std::integral_constant<int, 1>(), source, type);
      if (size == 2) return work(first, std::integral_constant<int, 2>(), source, type);
      if (size == MOST_TARGETS) return work(first, std::integral_constant<int, MOST_TARGETS>(), source, type);
      if constexpr (MOST_TARGETS == 5) {
        if (size == 3) return work(first, std::integral_constant<int, 3>(), source, type);
        work(first, std::integral_constant<int, 4>(), source, type);
      }
    };
    const Index count = groups(targets), least = targets / count, larger = targets % count;
    Index first = least + (count == larger);
    with_type(stored, [&](auto type) INLINE_LAMBDA {
      if (count == 1) return sized(0, targets, std::integral_constant<Source, READ>(), type);
      sized(0, first, std::integral_constant<Source, READ_AND_KEEP>(), type);
    });
    for (Index group = 1; group < count; group++) {
      const Index size = least + (count - group <= larger);
      sized(first, size, std::integral_constant<Source, KEPT>(), Real());
      first += size;
    }
  }

  static constexpr int DOT_ROWS = 4;

  // lanes (TILE_ROWS, targets, LANES) += the lanes of tile @ thin.T, for thin (targets, PITCH).
  static void dots(const Tile& tile, const Real* thin, Index targets, Real* lanes) {
    alignas(64) Real kept[DOT_ROWS * STRIP];
    for (Index top = 0; top < tile.height; top += DOT_ROWS)
      for_each_group(tile.stored, targets, [&](Index first, auto size, auto source, auto type) INLINE_LAMBDA {
        constexpr int SIZE = size;
        Vector sums[DOT_ROWS][SIZE] = {};
        const Real* vectors = thin + first * PITCH;
        for (Index start = 0; start < tile.width; start += STEP) {
          UNROLL for (int c = 0; c < STEP; c += LANES) {
            const Index j = start + c;
            Vector weights[SIZE];
            UNROLL for (int t = 0; t < SIZE; t++) weights[t] = at(vectors + t * PITCH + j).lanes;
            UNROLL for (int r = 0; r < DOT_ROWS; r++) {
              const Vector x = fetch<source, decltype(type)>(tile, top + r, start, c, kept + DOT_ROWS * j + r * LANES);
              UNROLL for (int t = 0; t < SIZE; t++) sums[r][t] += x * weights[t];
            }
          }
        }
        UNROLL for (int r = 0; r < DOT_ROWS; r++)
          UNROLL for (int t = 0; t < SIZE; t++) at(lanes + ((top + r) * targets + first + t) * LANES).lanes += sums[r][t];
      });
  }

  // thin (targets, PITCH) += (weights @ tile) * scale, for weights (targets, TILE_ROWS) that are zero past
  // the tile's height. `scale` may be null.
  static void update(const Tile& tile, const Real* weights, Index targets, const Real* scale, Real* thin) {
    constexpr int ROWS = REGISTERS / 4;  // two vectors of each stay in registers while the targets go by
    with_type(tile.stored, [&](auto type) INLINE_LAMBDA {
      for (Index top = 0; top < tile.height; top += ROWS)
        for (Index start = 0; start < tile.width; start += STEP)
          UNROLL for (int column = 0; column < STEP; column += 2 * LANES) {
            Vector x[ROWS][2];
            UNROLL for (int r = 0; r < ROWS; r++)
              UNROLL for (int c = 0; c < 2; c++) x[r][c] = tile.template read<decltype(type)>(top + r, start, column + c * LANES);
            if (scale)
              UNROLL for (int r = 0; r < ROWS; r++)
                UNROLL for (int c = 0; c < 2; c++) x[r][c] *= at(scale + start + column + c * LANES).lanes;
            Real* sums = thin + start + column;
            const Real* weight = weights + top;
            PRAGMA(GCC unroll 3) for (Index t = 0; t < targets; t++, sums += PITCH, weight += TILE_ROWS) {
              Vector part[2] = {x[0][0] * weight[0], x[0][1] * weight[0]};
              UNROLL for (int r = 1; r < ROWS; r++)
                UNROLL for (int c = 0; c < 2; c++) part[c] += x[r][c] * weight[r];
              UNROLL for (int c = 0; c < 2; c++) at(sums + c * LANES).lanes += part[c];
            }
          }
    });
  }

  // sums (2, PITCH) += the weighted sums of the tile's columns, and of their squares. With SKIPS_NAN the second are
  // those of the weights, and both leave NaN out.
  template <bool SKIPS_NAN>
  static void moments(const Tile& tile, const Real* weights, Real* sums) {
    with_type(tile.stored, [&](auto type) INLINE_LAMBDA {
      for (Index start = 0; start < tile.width; start += STEP) {
        Vector first[4] = {}, second[4] = {};
        for (Index r = 0; r < tile.height; r++)
          UNROLL for (int c = 0; c < 4; c++) {
            const Vector x = tile.template read<decltype(type)>(r, start, c * LANES), weighted = x * weights[r];
            first[c] += SKIPS_NAN ? (x == x ? weighted : Vector{}) : weighted;
            second[c] += SKIPS_NAN ? (x == x ? Vector{} + weights[r] : Vector{}) : weighted * x;
          }
        UNROLL for (int c = 0; c < 4; c++) {
          at(sums + start + c * LANES).lanes += first[c];
          at(sums + PITCH + start + c * LANES).lanes += second[c];
        }
      }
    });
  }
};
