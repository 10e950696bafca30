// Optional x86-64 kernels for products of a large row-major matrix with a few vectors.
//
// A BLAS repacks the large operand, which costs more than the arithmetic when the other operand is
// thin. These loops stream it once, and prefetch what comes next while they work.
// `native.py` checks every argument; nothing here does.

#define Py_LIMITED_API 0x030A0000
#include <Python.h>

#include <algorithm>
#include <cstring>
#include <memory>
#include <new>

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

namespace {

using Index = Py_ssize_t;
enum Operation { TIMES, TRANSPOSED_TIMES, MOMENTS };
enum Types { SINGLE, MIXED, DOUBLE };  // MIXED reads float32 and computes in float64

constexpr Index CHUNK = 2048;       // columns handled at once: their share of the thin operand stays in cache
constexpr Index STRIP = 256;        // how many columns ahead to prefetch
constexpr Index PANEL_BYTES = 320 << 10;
constexpr Index MAX_VECTORS = 48;   // as in native.py
constexpr Index FLUSH_ROWS = 1024;  // partial sums restart this often, which limits rounding error

struct Job {
  const void* matrix;
  Index rows, columns, stride, k;
  const void* thin;
  const void* shift;
  void* out;
};

struct Range {
  Index begin, end;
};

template <class Stored, class Real, int BYTES>
struct Kernels {
  static constexpr int LANES = BYTES / sizeof(Real);
  typedef Real Vector __attribute__((vector_size(BYTES), aligned(1), may_alias));
  typedef Stored StoredVector __attribute__((vector_size(LANES * sizeof(Stored)), aligned(1), may_alias));

  static INLINE void load(Vector& to, const Stored* from) {
    to = __builtin_convertvector(*reinterpret_cast<const StoredVector*>(from), Vector);
  }

  static INLINE Real total(const Vector& lanes) {
    typedef Real Quarter __attribute__((vector_size(16)));
    Quarter parts[BYTES / 16], sum = {};
    std::memcpy(parts, &lanes, BYTES);
    UNROLL for (const Quarter& part : parts) sum += part;
    Real result = 0;
    UNROLL for (unsigned lane = 0; lane < 16 / sizeof(Real); lane++) result += sum[lane];
    return result;
  }

  static constexpr int DOT_ROWS = BYTES / 16;  // as many accumulators as the registers hold
  static constexpr int DOT_TARGETS = 5;

  // Adds to the lanes of the dot products of DOT_ROWS rows, from column `start` on, with K packed vectors.
  template <int K>
  static INLINE void dots(const Stored* const* row, Index start, Index width, const Real* packed,
                          const Stored* const* early, Index ahead, Vector* sums) {
    Vector sum[K][DOT_ROWS];
    UNROLL for (int t = 0; t < K; t++) UNROLL for (int r = 0; r < DOT_ROWS; r++) sum[t][r] = sums[t * DOT_ROWS + r];
    for (Index j = start; j < start + width; j += LANES, packed += K * LANES) {
      Vector x[DOT_ROWS];
      UNROLL for (int r = 0; r < DOT_ROWS; r++) load(x[r], row[r] + j);
      UNROLL for (int r = 0; r < DOT_ROWS / 2; r++) __builtin_prefetch(early[r] + j + ahead, 0, 2);
      UNROLL for (int t = 0; t < K; t++) {
        Vector w = reinterpret_cast<const Vector*>(packed)[t];
        UNROLL for (int r = 0; r < DOT_ROWS; r++) sum[t][r] += x[r] * w;
      }
    }
    UNROLL for (int t = 0; t < K; t++) UNROLL for (int r = 0; r < DOT_ROWS; r++) sums[t * DOT_ROWS + r] = sum[t][r];
  }

  // out (rows, k) += matrix @ thin.T, with thin (k, columns). A panel of `thin` stays in the second cache, and
  // each strip of it stays in the first while a block of rows goes by.
  static INLINE void times(const Job& job, Range rows, Real* packed) {
    constexpr int BLOCK = 16;
    const Stored* matrix = static_cast<const Stored*>(job.matrix);
    const Real* thin = static_cast<const Real*>(job.thin);
    Real* out = static_cast<Real*>(job.out);
    const Index k = job.k, groups = (k + DOT_TARGETS - 1) / DOT_TARGETS, whole = job.columns / LANES * LANES;
    const Index panel = PANEL_BYTES / (k * sizeof(Real)) / STRIP * STRIP;
    Index edge[MAX_VECTORS + 1];
    for (Index g = 0; g <= groups; g++) edge[g] = g * k / groups;
    alignas(64) Real lanes[BLOCK * MAX_VECTORS * LANES];
    Vector* sums = reinterpret_cast<Vector*>(lanes);
    for (Index left = 0; left < whole; left += panel) {
      const Index right = std::min(left + panel, whole);
      Real* to = packed;
      for (Index start = left; start < right; start += STRIP)
        for (Index g = 0; g < groups; g++)
          for (Index j = start; j < std::min(start + STRIP, right); j += LANES)
            for (Index t = edge[g]; t < edge[g + 1]; t++, to += LANES) std::memcpy(to, thin + t * job.columns + j, BYTES);
      for (Index i = rows.begin; i < rows.end; i += BLOCK) {
        const Index height = std::min<Index>(BLOCK, rows.end - i);
        const Stored* row[BLOCK];
        for (int r = 0; r < BLOCK; r++) row[r] = matrix + std::min(i + r, rows.end - 1) * job.stride;
        std::fill(lanes, lanes + BLOCK * k * LANES, Real(0));
        for (Index start = left; start < right; start += STRIP) {
          const Index width = std::min(STRIP, right - start);
          const Index ahead = start + STRIP < right ? STRIP : left - start + BLOCK * job.stride;
          for (Index r = 0; r < height; r += DOT_ROWS)
            for (Index g = 0; g < groups; g++) {
              const Real* vectors = packed + (start - left) * k + edge[g] * width;
              const Stored* const* early = row + r + g % 2 * (DOT_ROWS / 2);
              Vector* sum = sums + r * k + edge[g] * DOT_ROWS;
              switch (edge[g + 1] - edge[g]) {
                case 1: dots<1>(row + r, start, width, vectors, early, ahead, sum); break;
                case 2: dots<2>(row + r, start, width, vectors, early, ahead, sum); break;
                case 3: dots<3>(row + r, start, width, vectors, early, ahead, sum); break;
                case 4: dots<4>(row + r, start, width, vectors, early, ahead, sum); break;
                default: dots<5>(row + r, start, width, vectors, early, ahead, sum);
              }
            }
        }
        for (Index r = 0; r < height; r++)
          for (Index t = 0; t < k; t++) out[(i + r) * k + t] += total(sums[(r / DOT_ROWS * k + t) * DOT_ROWS + r % DOT_ROWS]);
      }
    }
    for (Index i = rows.begin; i < rows.end; i++)
      for (Index t = 0; t < k; t++)
        for (Index j = whole; j < job.columns; j++) out[i * k + t] += matrix[i * job.stride + j] * thin[t * job.columns + j];
  }

  // out (k, columns) += thin.T @ matrix, with thin (rows, k).
  static INLINE void transposed_times(const Job& job, Range rows, Range columns, Real* sums, Real* out) {
    constexpr int ROWS = BYTES / 8, WIDE = 2, STEP = WIDE * LANES;
    const Stored* matrix = static_cast<const Stored*>(job.matrix);
    const Real* thin = static_cast<const Real*>(job.thin);
    const Index k = job.k, whole = columns.begin + (columns.end - columns.begin) / STEP * STEP;
    const Index tiled = rows.begin + (rows.end - rows.begin) / ROWS * ROWS;
    for (Index start = columns.begin; start < whole; start += CHUNK) {
      const Index width = std::min(CHUNK, whole - start);
      for (Index top = rows.begin; top < tiled; top += FLUSH_ROWS) {
        std::fill(sums, sums + width * k, Real(0));
        for (Index i = top; i < std::min(top + FLUSH_ROWS, tiled); i += ROWS) {
          const Stored* tile = matrix + i * job.stride + start;
          Vector* sum = reinterpret_cast<Vector*>(sums);
          for (Index j = 0; j < width; j += STEP) {
            const Index ahead = j + STRIP < width ? STRIP : std::min(STRIP, width) - width + ROWS * job.stride;
            Vector x[ROWS][WIDE];
            UNROLL for (int r = 0; r < ROWS; r++) UNROLL for (int c = 0; c < WIDE; c++) {
              const Stored* from = tile + r * job.stride + j + c * LANES;
              load(x[r][c], from);
              if (c * LANES * sizeof(Stored) % 64 == 0) __builtin_prefetch(from + ahead, 0, 2);
            }
            for (Index t = 0; t < k; t++, sum += WIDE) {
              Vector part[WIDE];
              UNROLL for (int c = 0; c < WIDE; c++) part[c] = sum[c];
              UNROLL for (int r = 0; r < ROWS; r++) {
                const Real weight = thin[(i + r) * k + t];
                UNROLL for (int c = 0; c < WIDE; c++) part[c] += x[r][c] * weight;
              }
              UNROLL for (int c = 0; c < WIDE; c++) sum[c] = part[c];
            }
          }
        }
        const Real* sum = sums;
        for (Index j = 0; j < width; j += STEP)
          for (Index t = 0; t < k; t++, sum += STEP)
            for (int lane = 0; lane < STEP; lane++) out[t * job.columns + start + j + lane] += sum[lane];
      }
    }
    for (Index i = rows.begin; i < rows.end; i++)
      for (Index t = 0; t < k; t++)
        for (Index j = i < tiled ? whole : columns.begin; j < columns.end; j++)
          out[t * job.columns + j] += matrix[i * job.stride + j] * thin[i * k + t];
  }

  // out (2, columns) += the sums of (matrix - shift) and of its square, weighted by thin (rows).
  static INLINE void moments(const Job& job, Range rows, Range columns, Real* out) {
    constexpr int ROWS = 4;
    const Real* __restrict shift = static_cast<const Real*>(job.shift);
    Real* __restrict first = out;
    Real* __restrict second = out + job.columns;
    for (Index start = columns.begin; start < columns.end; start += CHUNK)
      for (Index i = rows.begin; i < rows.end; i += ROWS) {
        const Stored* row[ROWS];
        Real weight[ROWS];
        for (int r = 0; r < ROWS; r++) {
          row[r] = static_cast<const Stored*>(job.matrix) + std::min(i + r, rows.end - 1) * job.stride;
          weight[r] = i + r < rows.end ? static_cast<const Real*>(job.thin)[i + r] : 0;
        }
        const Index end = std::min(start + CHUNK, columns.end);
#pragma omp simd
        for (Index j = start; j < end; j++) {
          Real sum = 0, squares = 0;
          UNROLL for (int r = 0; r < ROWS; r++) {
            const Real centred = row[r][j] - shift[j], weighted = weight[r] * centred;
            sum += weighted;
            squares += weighted * centred;
          }
          first[j] += sum;
          second[j] += squares;
        }
      }
  }

  // One thread's part. Sums over rows are split by columns, or by rows into one output for each part.
  static INLINE void run(int operation, const Job& job, bool by_rows, Index part, Index parts, void* scratch) {
    auto share = [&](Index size) {
      auto edge = [&](Index at) { return at == parts ? size : size * at / parts / 32 * 32; };
      return Range{edge(part), edge(part + 1)};
    };
    const Range rows = by_rows ? share(job.rows) : Range{0, job.rows};
    const Range columns = by_rows ? Range{0, job.columns} : share(job.columns);
    if (operation == TIMES) return times(job, rows, static_cast<Real*>(scratch));
    Real* out = static_cast<Real*>(job.out) + (by_rows ? part * job.k * job.columns : 0);
    if (operation == MOMENTS) return moments(job, rows, columns, out);
    transposed_times(job, rows, columns, static_cast<Real*>(scratch), out);
  }
};

template <int BYTES, class... Arguments>
INLINE void run_typed(int types, Arguments... arguments) {
  if (types == SINGLE) Kernels<float, float, BYTES>::run(arguments...);
  if (types == MIXED) Kernels<float, double, BYTES>::run(arguments...);
  if (types == DOUBLE) Kernels<double, double, BYTES>::run(arguments...);
}

template <class... Arguments>
__attribute__((target("avx512f,fma,prefer-vector-width=512"))) void run_avx512(Arguments... arguments) {
  run_typed<64>(arguments...);
}

template <class... Arguments>
__attribute__((target("avx2,fma"))) void run_avx2(Arguments... arguments) {
  run_typed<32>(arguments...);
}

PyObject* vector_bytes(PyObject*, PyObject*) {
  if (!__builtin_cpu_supports("fma") || !__builtin_cpu_supports("avx2")) return PyLong_FromLong(0);
  return PyLong_FromLong(__builtin_cpu_supports("avx512f") ? 64 : 32);
}

PyObject* run(PyObject*, PyObject* arguments) {
  int operation, types, bytes, by_rows, threads;
  Index matrix, rows, columns, stride, k, thin, shift, out;
  if (!PyArg_ParseTuple(arguments, "iiipinnnnnnnn", &operation, &types, &bytes, &by_rows, &threads, &matrix, &rows,
                        &columns, &stride, &k, &thin, &shift, &out))
    return nullptr;
  auto pointer = [](Index address) { return reinterpret_cast<void*>(address); };
  const Job job{pointer(matrix), rows, columns, stride, k, pointer(thin), pointer(shift), pointer(out)};
  struct alignas(64) Scratch {
    double values[CHUNK];
  };
  const Index each = std::max<Index>(k, PANEL_BYTES / sizeof(Scratch));
  std::unique_ptr<Scratch[]> scratch(new (std::nothrow) Scratch[threads * each]);
  if (!scratch) return PyErr_NoMemory();
  Py_BEGIN_ALLOW_THREADS
#pragma omp parallel for num_threads(threads)
  for (int part = 0; part < threads; part++) {
    if (bytes == 64)
      run_avx512(types, operation, job, by_rows, part, threads, &scratch[part * each]);
    else
      run_avx2(types, operation, job, by_rows, part, threads, &scratch[part * each]);
  }
  Py_END_ALLOW_THREADS
  Py_RETURN_NONE;
}

PyMethodDef methods[] = {{"run", run, METH_VARARGS, nullptr}, {"vector_bytes", vector_bytes, METH_NOARGS, nullptr}, {}};
PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels", nullptr, 0, methods};

}  // namespace

PyMODINIT_FUNC PyInit__kernels() { return PyModule_Create(&module); }
