// Products of a large dense matrix with a few vectors. A BLAS repacks all of the large operand, which costs more than
// the arithmetic when the other is thin; these loops stream it once. Compiled once for each instruction set.
//
// Sums in the working precision are kept short, and added up in float64. `native.py` states their lengths.

template <class Real>
struct Products : Tiles<Real> {
  using T = Tiles<Real>;
  using T::LANES, T::PITCH, T::STRIP;
  using typename T::Tile;

  static constexpr Index PANEL = 16 * STRIP;        // the columns whose share of the thin operand stays in cache
  static constexpr Index SLAB = 64, STACK = 512;  // the rows that are summed at the first level, and at the second

  // Visits the tiles of a panel a block of rows at a time, and within a block strip by strip. With many vectors the
  // blocks are taller, so that each strip of the thin operand is used several times while it is near.
  template <class Visit, class Finish>
  static INLINE void walk(const Matrix& matrix, Range rows, Range panel, Index height, Visit visit, Finish finish) {
    Tile tile;
    for (Index top = rows.begin; top < rows.end; top += height) {
      const Range block{top, std::min(top + height, rows.end)};
      for (Index left = panel.begin; left < panel.end; left += STRIP)
        for (Index row = block.begin; row < block.end; row += TILE_ROWS) {
          tile.open(matrix, {row, std::min(row + TILE_ROWS, block.end)}, {left, std::min(left + STRIP, panel.end)});
          Index next_row = row + TILE_ROWS, next_left = left;
          if (next_row >= block.end) next_row = top, next_left += STRIP;
          if (next_left >= panel.end) next_row = block.end, next_left = panel.begin;
          tile.look_ahead(matrix, next_row, next_left);
          visit(tile, row - top, row, (left - panel.begin) / STRIP);
        }
      finish(block);
    }
  }

  static INLINE Index block_height(Index vectors) { return vectors > 24 ? 64 : TILE_ROWS; }

  // out (rows, k), in float64, += matrix @ thin.T, for thin (k, columns).
  static void times(const Product& job, Range rows) {
    const Matrix& matrix = job.matrix;
    const Index k = job.vectors, height = block_height(k), strips = (std::min(PANEL, matrix.columns) + STRIP - 1) / STRIP;
    Buffer<Real> thin(strips * k * PITCH), lanes(height * k * LANES);
    double* out = static_cast<double*>(job.out);
    for (Index left = 0; left < matrix.columns; left += PANEL) {
      const Range panel{left, std::min(left + PANEL, matrix.columns)};
      for (Index start = left; start < panel.end; start += STRIP)
        for (Index t = 0; t < k; t++) {
          const Real* from = static_cast<const Real*>(job.thin) + t * matrix.columns + start;
          Real* to = thin.data() + ((start - left) / STRIP * k + t) * PITCH;
          std::fill(std::copy(from, from + std::min<Index>(STRIP, panel.end - start), to), to + STRIP, Real(0));
        }
      auto visit = [&](const Tile& values, Index place, Index, Index strip) {
        T::dots(values, thin.data() + strip * k * PITCH, k, lanes.data() + place * k * LANES);
      };
      auto finish = [&](Range block) {
        for (Index entry = 0; entry < (block.end - block.begin) * k; entry++)
          out[block.begin * k + entry] += T::total(lanes.data() + entry * LANES);
        std::fill(lanes.data(), lanes.data() + height * k * LANES, Real(0));
      };
      walk(matrix, rows, panel, height, visit, finish);
    }
  }

  template <class Total>
  static INLINE void drain(Real* __restrict from, Total* __restrict to, Index size) {
    for (Index entry = 0; entry < size; entry++) to[entry] += from[entry], from[entry] = 0;
  }

  // Sums over rows, a panel at a time: out (k, columns) = the total of what `add` puts in a strip's (k, PITCH) sums.
  template <class Add>
  static INLINE void sum_over_rows(const Product& job, Range rows, Range columns, Real* out, Add add) {
    const Index k = job.vectors, strips = std::min<Index>(k > 24 ? 2 : 8, (columns.end - columns.begin) / STRIP + 1);
    const Index size = strips * k * PITCH;
    Buffer<Real> recent(size), earlier(size);
    Buffer<double> totals(size);
    for (Index left = columns.begin; left < columns.end; left += strips * STRIP) {
      const Range panel{left, std::min(left + strips * STRIP, columns.end)};
      auto visit = [&](const Tile& values, Index, Index row, Index strip) {
        add(values, row, recent.data() + strip * k * PITCH);
      };
      auto finish = [&](Range block) {
        const Index done = block.end == rows.end ? 0 : block.end - rows.begin;
        if (done % SLAB == 0) drain(recent.data(), earlier.data(), size);
        if (done % STACK == 0) drain(earlier.data(), totals.data(), size);
      };
      walk(job.matrix, rows, panel, block_height(k), visit, finish);
      for (Index start = left; start < panel.end; start += STRIP)
        for (Index t = 0; t < k; t++) {
          const double* from = totals.data() + ((start - left) / STRIP * k + t) * PITCH;
          Real* to = out + t * job.vector_stride + start * job.column_stride;
          const Index width = std::min<Index>(STRIP, panel.end - start);
          if (job.column_stride == 1)
            std::copy(from, from + width, to);
          else
            for (Index j = 0; j < width; j++) to[j * job.column_stride] = from[j];
        }
      std::fill(totals.data(), totals.data() + size, 0.0);
    }
  }

  // out (k, columns) = thin.T @ matrix, for thin (rows, k).
  static void transposed_times(const Product& job, Range rows, Range columns, Real* out) {
    const Index k = job.vectors;
    Buffer<Real> weights((rows.end - rows.begin + TILE_ROWS) * k);  // by tile, then target, then row
    for (Index i = 0; i < rows.end - rows.begin; i++)
      for (Index t = 0; t < k; t++)
        weights.data()[(i / TILE_ROWS * k + t) * TILE_ROWS + i % TILE_ROWS] =
            static_cast<const Real*>(job.thin)[(rows.begin + i) * k + t];
    auto add = [&](const Tile& tile, Index row, Real* sums) {
      T::update(tile, weights.data() + (row - rows.begin) * k, k, nullptr, sums);
    };
    sum_over_rows(job, rows, columns, out, add);
  }

  // out (2, columns) = the sums of the matrix and of its square, weighted by thin (rows); or as `Tiles::moments` says.
  template <bool SKIPS_NAN>
  static void moments(const Product& job, Range rows, Range columns, Real* out) {
    auto add = [&](const Tile& tile, Index row, Real* sums) {
      T::template moments<SKIPS_NAN>(tile, static_cast<const Real*>(job.thin) + row, sums);
    };
    sum_over_rows(job, rows, columns, out, add);
  }

  // Calls visit(values, row, columns) for each strip of each row of a matrix with missing values, once it is filled.
  template <class Visit>
  static INLINE void for_each_filled(const Matrix& matrix, Range rows, Visit visit) {
    auto of_tile = [&](const Tile& tile, Index, Index row, Index strip) {
      const Range columns = Range{0, matrix.columns}.from(strip * STRIP, STRIP);
      for (Index r = 0; r < tile.height; r++) visit(tile.copy + r * PITCH, row + r, columns);
    };
    walk(matrix, rows, {0, matrix.columns}, TILE_ROWS, of_tile, [](Range) {});
  }

  // out (rows, columns) = the matrix, which must have missing values.
  static void fill(const Product& job, Range rows) {
    for_each_filled(job.matrix, rows, [&](const Real* values, Index row, Range columns) {
      std::copy_n(values, columns.size(), static_cast<Real*>(job.out) + row * job.vector_stride + columns.begin);
    });
  }

  // out (rows, 2), in float64, += the sums of thin (columns) times each row, and of thin, where the row is not NaN.
  static void observed_in_rows(const Product& job, Range rows) {
    using Vector = typename T::Vector;
    Buffer<Real> thin(job.matrix.columns + LANES);
    std::copy_n(static_cast<const Real*>(job.thin), job.matrix.columns, thin.data());
    for_each_filled(job.matrix, rows, [&](const Real* values, Index row, Range columns) {
      Vector sums[2] = {};
      for (Index j = 0; j < columns.size(); j += LANES) {
        const Vector x = T::at(values + j).lanes, weights = T::at(thin.data() + columns.begin + j).lanes;
        sums[0] += x == x ? x * weights : Vector{};
        sums[1] += x == x ? weights : Vector{};
      }
      for (int s : {0, 1}) static_cast<double*>(job.out)[2 * row + s] += T::total(reinterpret_cast<Real*>(sums + s));
    });
  }

  // One thread's part. Sums over rows are split by columns, or by rows into one output for each part.
  static void run(const Product& job, Index part, Index parts) {
    const Matrix& matrix = job.matrix;
    const Range rows = job.splits_rows ? share(matrix.rows, part, parts, TILE_ROWS) : Range{0, matrix.rows};
    const Range columns = job.splits_rows ? Range{0, matrix.columns} : share(matrix.columns, part, parts, 64);
    if (job.operation == TIMES) return times(job, rows);
    if (job.operation == FILL) return fill(job, rows);
    if (job.operation == OBSERVED_IN_ROWS) return observed_in_rows(job, rows);
    Real* out = static_cast<Real*>(job.out) + (job.splits_rows ? part * job.vectors * matrix.columns : 0);
    if (job.operation == MOMENTS) return moments<false>(job, rows, columns, out);
    if (job.operation == OBSERVED) return moments<true>(job, rows, columns, out);
    transposed_times(job, rows, columns, out);
  }
};
