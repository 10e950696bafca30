// What Python hands to the kernels. `native.py` checks every argument; nothing here does.

#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

using Index = std::ptrdiff_t;

enum Stored { FLOAT32, FLOAT64, FLOAT16, BFLOAT16, INT8, UINT8 };
constexpr Index ITEM_BYTES[] = {4, 8, 2, 2, 1, 1};

// A row-major matrix, less a shift. The shifts are in the working precision, and may be null.
struct Matrix {
  const char* values;
  Index stored, rows, columns, stride;
  const int64_t* row_index;  // the stored row behind each row
  const void* column_shift;
  const void* row_shift;
  // If `code` is not null, it and NaN mark missing values, which are read as the one of these two that is not null.
  const void *code, *column_fill, *row_fill;

  const char* row(Index i) const { return values + (row_index ? row_index[i] : i) * stride * ITEM_BYTES[stored]; }
};

enum Operation { TIMES, TRANSPOSED_TIMES, MOMENTS, OBSERVED, OBSERVED_IN_ROWS, FILL };

struct Product {
  Matrix matrix;
  Index operation, vectors, splits_rows;
  const void* thin;
  void* out;
  Index vector_stride, column_stride;  // of `out`, for a sum over rows
};

// The lines of an operand are the rows of its scaled matrix, or the columns. The scales may be null.
struct Operand {
  Matrix matrix;
  Index is_transposed;
  const void *row_scale, *column_scale;

  Index lines() const { return is_transposed ? matrix.columns : matrix.rows; }
  Index depth() const { return is_transposed ? matrix.rows : matrix.columns; }
};

enum Format { FLOATS, ROUNDED_INTEGERS, WHOLE_NUMBERS, SHORT_SUMS };

// The inner product of each line of `left` with each line of `right`.
struct Blocked {
  Operand left, right;
  Index is_symmetric, format, uses_vnni;
  Index height, width;  // of a block of the result. They are equal if it is symmetric.
  Index parts;          // of the depth, each with a result of its own
  void* out;
  Index out_stored, row_stride, column_stride, accumulates;
};

// What every sweep takes, for k targets. Its vectors of length n are float64, by rows.
struct SweepVectors {
  void* coef;
  Index targets, rank;
  const int64_t* order;  // of the blocks. Null asks for their Gram matrices, in `inverses`.
  double* inverses;
  const double *roots, *left_factor, *right_factor, *right, *state;
  double *change, *seen;
};

struct DenseRows {
  Matrix matrix;
  Index height, blocks;
  const void* squared_scales;
};

struct SparseRows {
  const int32_t *starts, *index;
  const void* values;
  Index stored, rows, columns, width;
  void* scratch;  // for coef, by groups of targets
  const void* squared_scales;
};

struct Sweep : DenseRows, SweepVectors {};
struct SparseSweep : SparseRows, SweepVectors {};

struct Range {
  Index begin, end;

  Index size() const { return end - begin; }
  Range from(Index start, Index most) const { return {std::min(start, end), std::min(start + most, end)}; }
};

inline Index round_up(Index size, Index grain) { return (size + grain - 1) / grain * grain; }

// One of `parts` nearly equal pieces of [0, size), whose edges are multiples of `grain`.
inline Range share(Index size, Index part, Index parts, Index grain) {
  auto edge = [&](Index at) { return at == parts ? size : (size * at / parts + grain / 2) / grain * grain; };
  return {std::min(edge(part), size), std::min(edge(part + 1), size)};
}

// Zeroed memory on a cache line's edge. It throws std::bad_alloc.
template <class Item>
class Buffer {
 public:
  explicit Buffer(Index size) : bytes_(size * sizeof(Item) + 64) {}
  Item* data() { return reinterpret_cast<Item*>((reinterpret_cast<uintptr_t>(bytes_.data()) + 63) / 64 * 64); }

 private:
  std::vector<char> bytes_;
};
