// All that is compiled for one instruction set. Each file builds on those before it.

#include "widen.h"
#include "tiles.h"
#include "products.h"

inline void run(const Product& job, bool is_double, int threads) {
  for_each_part(threads, [&](int part) {
    is_double ? Products<double>::run(job, part, threads) : Products<float>::run(job, part, threads);
  });
}
