// All that is compiled for one instruction set. Each file builds on those before it.

#include "widen.h"
#include "tiles.h"
#include "products.h"
#include "pairs.h"
#include "panels.h"
#include "blocked.h"
#include "sweeps.h"

inline void run(const Product& job, bool is_double, int threads) {
  for_each_part(threads, [&](int part) {
    is_double ? Products<double>::run(job, part, threads) : Products<float>::run(job, part, threads);
  });
}

template <class Total>
void run_in_integers(const Blocked& job, int threads) {
  if (job.uses_vnni) return Blocks<float, uint32_t, Total, true>::run(job, threads);
  Blocks<float, uint32_t, Total>::run(job, threads);
}

inline void run(const Blocked& job, bool is_double, int threads) {
  if (is_double) return Blocks<double, double, double>::run(job, threads);
  if (job.format == FLOATS) return Blocks<float, float, float>::run(job, threads);
  if (job.format == SHORT_SUMS) return Blocks<float, float, double>::run(job, threads);
  job.format == WHOLE_NUMBERS ? run_in_integers<double>(job, threads) : run_in_integers<float>(job, threads);
}

inline void run(const Sweep& job, bool is_double, int threads) {
  is_double ? Sweeps<double>::run(job, threads) : Sweeps<float>::run(job, threads);
}

template <int WIDTH>
void run_sparse(const SparseSweep& job, bool is_double, int threads) {
  is_double ? SparseSweeps<double, WIDTH>::run(job, threads) : SparseSweeps<float, WIDTH>::run(job, threads);
}

inline void run(const SparseSweep& job, bool is_double, int threads) {
  if (job.width == 1) return run_sparse<1>(job, is_double, threads);
  if (job.width == 4) return run_sparse<4>(job, is_double, threads);
  job.width == 8 ? run_sparse<8>(job, is_double, threads) : run_sparse<16>(job, is_double, threads);
}
