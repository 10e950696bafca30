// Lays out a panel of an operand for `blocked.h`: some of its lines, over a short stretch of their depth. The lines go
// in strips of WIDTH, and a strip holds its values by depth. Compiled once for each instruction set.

constexpr Index PANEL_WORDS = 192;  // the depth of a panel. A word is one float, or two integers.
constexpr Index CHUNK = 96;         // the lines that are laid out at once

// The part of an operand's matrix that holds some lines over some depth.
struct Region {
  const Matrix& matrix;
  Range rows, columns;

  Region(const Operand& operand, Range lines, Range depth)
      : matrix(operand.matrix),
        rows(operand.is_transposed ? depth : lines),
        columns(operand.is_transposed ? lines : depth) {}
};

// Fetches a region into the cache a little at a time, so that the wait for memory hides behind arithmetic.
class Lookahead {
 public:
  Lookahead(Region region, Index steps) : matrix_(region.matrix), rows_(region.rows) {
    const Index bytes = ITEM_BYTES[matrix_.stored];
    offset_ = region.columns.begin * bytes;
    length_ = region.columns.size() > 0 ? region.columns.size() * bytes + 63 : 0;
    pace_ = length_ ? rows_.size() * (length_ / 64 + 1) / steps + 1 : 0;
  }

  INLINE void step() {
    for (Index line = 0; line < pace_; line++, at_ += 64) {
      if (at_ >= end_) {
        if (rows_.size() <= 0) return;
        at_ = reinterpret_cast<uintptr_t>(matrix_.row(rows_.begin++)) + offset_, end_ = at_ + length_;
      }
      __builtin_prefetch(reinterpret_cast<const void*>(at_), 0, 2);
    }
  }

 private:
  const Matrix& matrix_;
  Range rows_;
  Index offset_, length_, pace_;
  uintptr_t at_ = 0, end_ = 0;
};

template <class Real>
struct Panels : Tiles<Real> {
  using T = Tiles<Real>;
  using T::at, T::LANES;
  using typename T::Vector;
  static constexpr int VECTORS = 3, WIDTH = VECTORS * LANES;

  // Exchanges the off-diagonal blocks of HALF lanes between two rows of a square.
  template <int HALF, int... LANE>
  static INLINE void exchange(Vector& upper, Vector& lower, std::integer_sequence<int, LANE...>) {
    const Vector first = SHUFFLE(upper, lower, (LANE & HALF ? LANES + LANE - HALF : LANE)...);
    lower = SHUFFLE(upper, lower, (LANE & HALF ? LANES + LANE : LANE + HALF)...);
    upper = first;
  }

  template <int HALF = LANES / 2>
  static INLINE void transpose(Vector* square) {
    UNROLL for (int r = 0; r < LANES; r++)
      if (!(r & HALF)) exchange<HALF>(square[r], square[r + HALF], std::make_integer_sequence<int, LANES>());
    if constexpr (HALF > 1) transpose<HALF / 2>(square);
  }

  static INLINE Real entry(const void* vector, Index place, Real otherwise) {
    return vector ? static_cast<const Real*>(vector)[place] : otherwise;
  }

  // One row of a region, with its own shift and scale.
  template <class Item>
  struct Row {
    const Item* values;
    Real shift, scale;
    const Real* fills;  // of the columns, or null if no value is missing
    Real code, fill;

    // Returns a vector from column j on. Past `width` it holds something finite, for a scale of zero to remove.
    template <bool IS_WHOLE>
    INLINE Vector read(Index j, Index width, Vector column_shift, Vector column_scale) const {
      Item last[LANES] = {};
      if (!IS_WHOLE && j < width) std::memcpy(last, values + j, std::min<Index>(LANES, width - j) * sizeof(Item));
      Vector found = widen<Vector>(IS_WHOLE ? values + j : last);
      if (fills) found = T::filled(found, code, at(fills + j).lanes + fill);
      return (found - column_shift - shift) * column_scale * scale;
    }
  };

  // Writes the shifted and scaled values of at most CHUNK lines, in strips that are `pitch` values apart. The last
  // strip is filled with zeros.
  static void read(const Operand& operand, Range lines, Range depth, Real* strips, Index pitch) {
    const Region region(operand, lines, depth);
    const Index width = region.columns.size(), whole = width / LANES * LANES;
    alignas(64) Real shifts[2 * PANEL_WORDS] = {}, scales[2 * PANEL_WORDS] = {}, fills[2 * PANEL_WORDS];
    const Matrix& matrix = region.matrix;
    for (Index j = 0; matrix.code && j < 2 * PANEL_WORDS; j++)
      fills[j] = j < width ? entry(matrix.column_fill, region.columns.begin + j, 0) : 0;
    for (Index j = 0; j < width; j++) {
      shifts[j] = entry(region.matrix.column_shift, region.columns.begin + j, 0);
      scales[j] = entry(operand.column_scale, region.columns.begin + j, 1);
    }
    T::with_type(region.matrix.stored, [&](auto type) {
      using Item = decltype(type);
      auto row = [&](Index place) INLINE_LAMBDA {
        const Index i = std::min(region.rows.begin + place, region.rows.end - 1);
        const Real scale = place < region.rows.size() ? entry(operand.row_scale, i, 1) : 0;
        const Item* values = reinterpret_cast<const Item*>(region.matrix.row(i)) + region.columns.begin;
        const Real code = entry(matrix.code, 0, 0), fill = entry(matrix.row_fill, i, 0);
        return Row<Item>{values, entry(matrix.row_shift, i, 0), scale, matrix.code ? fills : nullptr, code, fill};
      };
      auto place = [&](Index line, Index d) INLINE_LAMBDA { return strips + line / WIDTH * pitch + d * WIDTH + line % WIDTH; };
      const Index padded = round_up(lines.size(), WIDTH);
      if (operand.is_transposed) {
        for (Index d = 0; d < depth.size(); d++) {
          const Row<Item> from = row(d);
          UNROLL for (Index j = 0; j < CHUNK; j += LANES) {
            const Vector shift = at(shifts + j).lanes, scale = at(scales + j).lanes;
            if (j < whole)
              at(place(j, d)).lanes = from.template read<true>(j, width, shift, scale);
            else if (j < padded)
              at(place(j, d)).lanes = from.template read<false>(j, width, shift, scale);
          }
        }
        return;
      }
      for (Index top = 0; top < padded; top += LANES) {
        Row<Item> from[LANES];
        for (int r = 0; r < LANES; r++) from[r] = row(top + r);
        auto read_square = [&](Index j, auto is_whole) INLINE_LAMBDA {
          Vector square[LANES];
          UNROLL for (int r = 0; r < LANES; r++)
            square[r] = from[r].template read<is_whole>(j, width, at(shifts + j).lanes, at(scales + j).lanes);
          transpose(square);
          UNROLL for (int d = 0; d < LANES; d++) at(place(top, j + d)).lanes = square[d];
        };
        for (Index j = 0; j < whole; j += LANES) read_square(j, std::true_type());
        if (whole < width) read_square(whole, std::false_type());
      }
    });
  }
};

// Rounds a strip of floats to pairs of integers, and gives each line's unit.
//
// No value may pass 32767 units, and no line's norm may pass `most_norm`. Whole numbers, which bytes less a whole shift
// are, keep a unit of 1 and so stay exact.
inline void round_strip(float* values, Index depth, float most_norm, bool is_whole, uint32_t* words, float* units) {
  using P = Panels<float>;
  constexpr int WIDTH = P::WIDTH, LANES = P::LANES, VECTORS = P::VECTORS;
  if (depth % 2) std::fill_n(values + depth * WIDTH, WIDTH, 0.0f);
  Floats largest[VECTORS] = {}, squares[VECTORS] = {}, scales[VECTORS];
  for (Index d = 0; d < depth && !is_whole; d += 2)
    UNROLL for (int c = 0; c < VECTORS; c++) {
      const Floats first = P::at(values + d * WIDTH + c * LANES).lanes;
      const Floats second = P::at(values + (d + 1) * WIDTH + c * LANES).lanes;
      const Floats sizes[] = {(Floats)((Words)first & 0x7FFFFFFF), (Floats)((Words)second & 0x7FFFFFFF)};
      const Floats size = sizes[0] > sizes[1] ? sizes[0] : sizes[1];
      largest[c] = size > largest[c] ? size : largest[c];
      squares[c] += first * first + second * second;
    }
  for (int line = 0; line < WIDTH; line++) {
    const float most = largest[line / LANES][line % LANES], square = squares[line / LANES][line % LANES];
    const bool squares_fit = most > 1e-15f && most < 1e15f;
    const float norm = squares_fit ? std::sqrt(square) : most * std::sqrt(float(depth));
    const float unit = std::max({most / 32767, norm / most_norm, std::numeric_limits<float>::min()});
    units[line] = is_whole ? 1 : std::isnan(square) ? square : unit;
  }
  UNROLL for (int c = 0; c < VECTORS; c++) scales[c] = 1 / P::at(units + c * LANES).lanes;
  for (Index d = 0; d < depth; d += 2)
    UNROLL for (int c = 0; c < VECTORS; c++) {
      const Floats first = P::at(values + d * WIDTH + c * LANES).lanes * scales[c];
      const Floats second = P::at(values + (d + 1) * WIDTH + c * LANES).lanes * scales[c];
      *reinterpret_cast<Words*>(words + d / 2 * WIDTH + c * LANES) = to_pairs(first, second);
    }
}
