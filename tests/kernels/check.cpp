// Holds every kernel to plain loops in float64, for each stored type, both precisions and many thread counts.

#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <random>

#include "../../torchsketchridge/_backend/simd/kernels.h"

namespace {

using Values = std::vector<double>;
std::mt19937 generator(0);
int checks = 0;

// Small integers, which every stored type holds exactly.
Values draw(Index count, int low, int high) {
  Values values(count);
  for (double& value : values) value = low + int(generator() % (high - low + 1));
  return values;
}

std::vector<char> stored_as(const Values& values, Index stored) {
  const uint16_t halves[] = {0, 0x3C00, 0x4000, 0x4200, 0x4400};
  std::vector<char> bytes(values.size() * ITEM_BYTES[stored]);
  for (size_t i = 0; i < values.size(); i++) {
    const float single = values[i];
    uint32_t bits;
    std::memcpy(&bits, &single, 4);
    const uint16_t half = stored == BFLOAT16 ? bits >> 16 : halves[std::abs(int(single))] | (single < 0) << 15;
    const int8_t byte = single;
    const void* from[] = {&single, &values[i], &half, &half, &byte, &byte};
    std::memcpy(&bytes[i * ITEM_BYTES[stored]], from[stored], ITEM_BYTES[stored]);
  }
  return bytes;
}

template <class Found>
void expect(const char* name, const std::vector<Found>& found, const Values& exact, double tolerance = 1e-5) {
  double error = 0, size = 0;
  for (size_t i = 0; i < exact.size(); i++) error += std::pow(found[i] - exact[i], 2), size += exact[i] * exact[i];
  checks++;
  if (error <= tolerance * tolerance * size) return;
  std::printf("%s is wrong: squared error %g of %g\n", name, error, size);
  std::exit(1);
}

template <class Real>
void check(Index stored, Index n, Index p, Index k, Index height, int threads, int vector_bytes) {
  auto launch = [&](const auto& job) { run(job, vector_bytes, sizeof(Real) == 8, threads); };
  auto narrowed = [](const Values& values) { return std::vector<Real>(values.begin(), values.end()); };
  const Values x = draw(n * p, stored == UINT8 ? 0 : -4, 4), means = draw(p, 0, 2), squares = draw(p, 1, 2);
  const Values coef = draw(k * p, -3, 3), right = draw(n * k, -3, 3);
  const auto bytes = stored_as(x, stored);
  const auto shift = narrowed(means), scales = narrowed(squares), thin = narrowed(coef), weights = narrowed(right);
  const Matrix matrix{bytes.data(), stored, n, p, p, nullptr, shift.data(), nullptr};
  auto z = [&](Index i, Index j) { return x[i * p + j] - means[j]; };

  Values times(n * k), transposed(k * p), found(n * k);
  for (Index i = 0; i < n; i++)
    for (Index j = 0; j < p; j++)
      for (Index t = 0; t < k; t++)
        times[i * k + t] += z(i, j) * coef[t * p + j], transposed[t * p + j] += z(i, j) * right[i * k + t];
  launch(Product{matrix, TIMES, k, 1, thin.data(), found.data(), 0, 0});
  expect("times", found, times);
  std::vector<Real> out(k * p);
  launch(Product{matrix, TRANSPOSED_TIMES, k, 0, weights.data(), out.data(), p, 1});
  expect("transposed_times", out, transposed);

  const Real code = 3;
  const std::vector<Real> nans(p, NAN);
  Values observed(2 * p);
  for (Index i = 0; i < n; i++)
    for (Index j = 0; j < p; j++)
      if (x[i * p + j] != code) observed[j] += z(i, j) * right[i], observed[p + j] += right[i];
  Matrix holed = matrix;
  holed.code = &code, holed.column_fill = nans.data();
  std::vector<Real> sums(2 * p);
  launch(Product{holed, OBSERVED, 2, 0, weights.data(), sums.data(), p, 1});
  expect("observed", sums, observed);

  Values in_rows(2 * n), found_in_rows(2 * n), filled(n * p);
  for (Index i = 0; i < n; i++)
    for (Index j = 0; j < p; j++)
      if (x[i * p + j] != code) in_rows[2 * i] += z(i, j) * coef[j], in_rows[2 * i + 1] += coef[j], filled[i * p + j] = z(i, j);
  launch(Product{holed, OBSERVED_IN_ROWS, 1, 1, thin.data(), found_in_rows.data(), 2, 1});
  expect("observed_in_rows", found_in_rows, in_rows);
  std::vector<Real> copy(n * p);
  holed.column_fill = shift.data();
  launch(Product{holed, FILL, 1, 1, nullptr, copy.data(), p, 1});
  expect("fill", copy, filled);

  const Index blocks = (n + height - 1) / height;
  Values grams(blocks * height * height), inverses(grams.size());
  for (Index i = 0; i < n; i++)
    for (Index other = i / height * height; other < std::min(n, (i / height + 1) * height); other++)
      for (Index j = 0; j < p; j++) grams[i * height + other % height] += z(i, j) * z(other, j) * squares[j];
  launch(Sweep{{matrix, height, blocks, scales.data()}, {nullptr, 0, 0, nullptr, inverses.data()}});
  expect("grams", inverses, grams);

  // A sweep with blocks of `rows` rows, whose "inverses" are a multiple of the identity.
  const Values roots = draw(n, 1, 2), left = draw(n, -1, 1), factor = draw(n, -1, 1), state = draw(k, -2, 2);
  auto sweep = [&](const char* name, Index rows, auto start) {
    const double gain = 0.01 / p;
    std::vector<int64_t> order((n + rows - 1) / rows);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), generator);
    Values u = coef, h = state, exact(n * k), change(n * k), seen(n * k), blocks(order.size() * rows * rows);
    for (Index i = 0; i < n; i++) blocks[i * rows + i % rows] = gain;
    for (Index block : order)
      for (int updating : {0, 1})
        for (Index i = block * rows; i < std::min(n, (block + 1) * rows); i++)
          for (Index t = 0; t < k; t++) {
            double& step = exact[i * k + t];
            if (updating) {
              h[t] += factor[i] * step;
              for (Index j = 0; j < p; j++) u[t * p + j] += roots[i] * step * z(i, j) * squares[j];
              continue;
            }
            step = gain * (right[i * k + t] - left[i] * h[t]);
            for (Index j = 0; j < p; j++) step -= gain * roots[i] * z(i, j) * u[t * p + j];
          }
    out = thin;
    start(SweepVectors{out.data(), k, 1, order.data(), blocks.data(), roots.data(), left.data(), factor.data(),
                       right.data(), state.data(), change.data(), seen.data()});
    expect(name, change, exact), expect(name, out, u);
  };
  sweep("sweep", height, [&](SweepVectors vectors) { launch(Sweep{{matrix, height, blocks, scales.data()}, vectors}); });

  std::vector<int32_t> starts{0}, index;
  std::vector<float> values;
  for (Index i = 0; i < n; i++, starts.push_back(index.size()))
    for (Index j = 0; j < p; j++)
      if (z(i, j)) index.push_back(j), values.push_back(z(i, j));
  for (Index width : {1, 4, 8, 16}) {
    std::vector<Real> scratch((k + width - 1) / width * width * p);
    const SparseRows rows{starts.data(), index.data(), values.data(), FLOAT32, n, p, width, scratch.data(), scales.data()};
    sweep("sparse sweep", 1, [&](SweepVectors vectors) { launch(SparseSweep{rows, vectors}); });
  }
}

// An operand with every option, and its values as (lines, depth).
template <class Real>
struct Drawn {
  std::vector<char> bytes;
  std::vector<Real> shift, row_scale, column_scale;
  Operand operand;
  Values values;
  static constexpr Real CODE = 3;

  Drawn(Index stored, Index lines, Index depth) : values(lines * depth) {
    const bool is_transposed = generator() % 2, shifts_rows = generator() % 2;
    const Index n = is_transposed ? depth : lines, p = is_transposed ? lines : depth;
    const Values x = draw(n * p, stored == UINT8 ? 0 : -4, 4), means = draw(shifts_rows ? n : p, 0, 2);
    const Values down = draw(n, 0, 2), across = draw(p, 0, 2);
    bytes = stored_as(x, stored), shift.assign(means.begin(), means.end());
    row_scale.assign(down.begin(), down.end()), column_scale.assign(across.begin(), across.end());
    Matrix matrix{bytes.data(), stored, n, p, p, nullptr, shifts_rows ? nullptr : shift.data(), shifts_rows ? shift.data() : nullptr};
    const bool has_missing = generator() % 2;  // which are filled with the shift, and so read as zero
    if (has_missing) matrix.code = &CODE, matrix.column_fill = matrix.column_shift, matrix.row_fill = matrix.row_shift;
    operand = {matrix, is_transposed, row_scale.data(), column_scale.data()};
    for (Index i = 0; i < n; i++)
      for (Index j = 0; j < p; j++)
        values[is_transposed ? j * depth + i : i * depth + j] =
            has_missing && x[i * p + j] == CODE ? 0 : (x[i * p + j] - means[shifts_rows ? i : j]) * down[i] * across[j];
  }
};

template <class Real>
void check_blocked(Index stored, Format format, int threads, int vector_bytes) {
  const bool is_symmetric = generator() % 2, uses_vnni = has_vnni(vector_bytes) && generator() % 2;
  const Index height = 1 + generator() % 210, width = is_symmetric ? height : 1 + generator() % 110;
  const Index depth = 1 + generator() % 900, parts = 1 + generator() % 2;
  const Drawn<Real> left(stored, height, depth), other(stored, width, depth);
  const Drawn<Real>& right = is_symmetric ? left : other;
  Values exact(height * width, parts), found(parts * exact.size(), 1);
  for (Index i = 0; i < height; i++)
    for (Index j = 0; j < width; j++)
      for (Index d = 0; d < depth; d++) exact[i * width + j] += left.values[i * depth + d] * right.values[j * depth + d];
  const Blocked job{left.operand, right.operand, is_symmetric, format, uses_vnni,
                    96, 96, parts, found.data(), FLOAT64, width, 1, true};
  run(job, vector_bytes, sizeof(Real) == 8, threads);
  for (size_t i = exact.size(); i < found.size(); i++) found[i - exact.size()] += found[i];
  expect("blocked", found, exact, format == ROUNDED_INTEGERS ? 1e-3 : 0);
}

}  // namespace

int main() {
  const int widest = widest_vector_bytes();
  for (int vector_bytes = widest == 64 ? 32 : widest; vector_bytes && vector_bytes <= widest; vector_bytes *= 2)
    for (Index stored = FLOAT32; stored <= UINT8; stored++)
      for (int threads : {1, 2, 3, 8, 32, 128}) {
        const Index n = 1 + generator() % 70, p = 32 + generator() % 700, k = 1 + generator() % 13;
        const Index height = 8 << generator() % 4;
        check<double>(stored, n, p, k, height, threads, vector_bytes);
        for (Format format : {FLOATS, SHORT_SUMS}) check_blocked<double>(stored, format, threads, vector_bytes);
        if (stored == FLOAT64) continue;
        check<float>(stored, n, p, k, height, threads, vector_bytes);
        for (Format format : {FLOATS, ROUNDED_INTEGERS, WHOLE_NUMBERS, SHORT_SUMS})
          check_blocked<float>(stored, format, threads, vector_bytes);
      }
  std::printf("%d checks passed\n", checks);
  return !checks;
}
